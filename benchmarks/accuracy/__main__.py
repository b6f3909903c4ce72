"""Measure accuracy, and print Markdown tables.

`plants`, `classification` and `grid` need no data.
"""

from collections.abc import Sequence

import torch

from .. import studies
from . import classification, grid, identification, online, plants, static

STUDIES = {
    "recipes": identification.by_recipe,
    "defaults": identification.by_default,
    "quick": identification.quick,
    "outliers": identification.outliers,
    "plants": plants.study,
    "regression": static.regression,
    "intervals": static.intervals,
    "online": online.study,
    "classification": classification.study,
    "grid": grid.study,
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = studies.make_parser("accuracy", __doc__, STUDIES)
    options = studies.parse(parser, arguments)
    try:
        studies.run("accuracy", STUDIES, options)
    except (FileNotFoundError, ImportError) as error:
        parser.error(str(error))


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()

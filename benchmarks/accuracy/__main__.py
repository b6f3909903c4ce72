"""Measure accuracy, and print Markdown tables. Only `plants` runs without data."""

from collections.abc import Sequence

import torch

from .. import studies
from . import identification, plants, static

STUDIES = {
    "recipes": identification.by_recipe,
    "defaults": identification.by_default,
    "quick": identification.quick,
    "outliers": identification.outliers,
    "plants": plants.study,
    "regression": static.regression,
    "intervals": static.intervals,
    "online": static.online,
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

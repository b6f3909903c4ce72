"""Rerun the papers' experiments, print Markdown tables and write the plots."""

from collections.abc import Sequence

import torch

from .. import studies
from . import fuzzy, puskorius, rubio_yu, tool_wear, wang_huang

STUDIES = {
    "q-law": wang_huang.q_law,
    "r-law": wang_huang.r_law,
    "tool-wear": tool_wear.study,
    "dead-zone": rubio_yu.study,
    "fuzzy": fuzzy.study,
    "decoupling": puskorius.decoupling,
    "recency": puskorius.recency,
    "large-network": puskorius.large_network,
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = studies.make_parser("papers", __doc__, STUDIES)
    options = studies.parse(parser, arguments)
    wanted = options.data and "tool-wear" in options.only
    if wanted and not (options.data / "mill_tool_wear.csv").is_file():
        parser.error(f"{options.data} has no mill_tool_wear.csv. Correct --data, or leave it out.")
    studies.run("papers", STUDIES, options)


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()

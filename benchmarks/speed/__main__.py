"""python -m benchmarks.speed [--only ratios ...]"""

import argparse
from pathlib import Path

import torch

from . import memory, operators, ratios, scaling, startup


def main() -> None:
    parts = ("ratios", "startup", "operators", "scaling", "memory")
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--threads", nargs="+", type=int, default=[1, 2], help="for the ratios")
    parser.add_argument("--plot", type=Path, default=Path("scaling.png"))
    options = parser.parse_args()
    reports = {
        "ratios": lambda: ratios.report(options.threads),
        "startup": startup.report,
        "operators": operators.report,
        "scaling": lambda: scaling.report(options.plot),
        "memory": memory.report,
    }
    for part in options.only:
        torch.set_num_threads(1)
        torch.manual_seed(0)
        reports[part]()
        print(flush=True)


if __name__ == "__main__":
    main()

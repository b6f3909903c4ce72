"""python -m benchmarks.speed [--only ratios ...] [--device cuda]"""

import argparse
import time
from pathlib import Path

import torch

from . import compiled, memory, operators, ratios, scaling, startup, timing


def main() -> None:
    parts = ("ratios", "startup", "operators", "compiled", "scaling", "memory")
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed")
    parser.add_argument("--only", nargs="+", choices=parts)
    parser.add_argument("--device", type=torch.device, default="cpu", help="such as cuda")
    parser.add_argument("--cpu-time", action="store_true", help="for one thread of a busy machine")
    parser.add_argument("--threads", nargs="+", type=int, default=[1], help="for the ratios")
    parser.add_argument("--plot", type=Path, default=Path("scaling.png"))
    options = parser.parse_args()
    reports = {
        "ratios": lambda: ratios.report(options.threads),
        "startup": startup.report,
        "operators": operators.report,
        "compiled": compiled.report,
        "scaling": lambda: scaling.report(options.plot),
        "memory": memory.report,
    }
    if options.cpu_time:
        timing.clock = time.process_time
    if options.device.type != "cpu":
        torch.set_default_device(options.device)
    on_device = parts if options.device.type == "cpu" else ("ratios", "compiled", "scaling")
    for part in options.only or on_device:
        torch.set_num_threads(1)
        torch.manual_seed(0)
        reports[part]()
        print(flush=True)


if __name__ == "__main__":
    main()

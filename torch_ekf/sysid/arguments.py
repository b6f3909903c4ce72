"""Checks on a command line, made before any work is done."""

import argparse
import os
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import NoReturn

_PLOT_FORMATS = (".png", ".pdf", ".svg")


class CommandError(ValueError):
    """A command cannot go on. The message is one line, with the cause and the cure."""


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise CommandError(f"{message}. See --help.")


def require(who: str, packages: Sequence[str]) -> None:
    for package in packages:
        try:
            import_module(package)
        except ImportError:
            raise CommandError(
                f'{who} needs {package}. Install the demo extra: pip install "torch-ekf[demo]".'
            ) from None


def check_plot(path: Path, taken: Sequence[Path | None]) -> None:
    if path.suffix.lower() not in _PLOT_FORMATS:
        raise CommandError(f"--plot {path} must end in one of {', '.join(_PLOT_FORMATS)}.")
    check_output("--plot", path, taken)


def check_output(option: str, path: Path, taken: Sequence[Path | None]) -> None:
    """That the file can be written, and is none of those `taken`."""
    try:
        if path.is_dir():
            raise CommandError(f"{option} {path} is a directory. Give the name of a file.")
        if not path.parent.is_dir():
            raise CommandError(
                f"{option} {path}: there is no directory {path.parent}. Create it first."
            )
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise CommandError(f"{option} {path} cannot be written. Choose another place.")
        for other in filter(None, taken):
            both_exist = path.exists() and other.exists()
            if path.samefile(other) if both_exist else path.resolve() == other.resolve():
                raise CommandError(f"{option} would overwrite {other}. Choose another name.")
    except OSError as error:
        raise CommandError(
            f"Cannot use {error.filename}: {error.strerror}. Check the path."
        ) from None

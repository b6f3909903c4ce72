"""The file of a saved `Plant`."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from .members import Factory, Network, Own, listed
from .signals import Signals

FORMAT_VERSION = 1
_KIND = "torch_ekf.Plant"


def write(path: str | os.PathLike[str], contents: dict[str, Any]) -> None:
    """A write that fails leaves any earlier file whole."""
    path = Path(path)
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path}: there is no directory {path.parent}.")
    try:
        with draft.open("wb") as file:
            torch.save({"kind": _KIND, "format_version": FORMAT_VERSION, **contents}, file)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    refusal = f"{path} is not a saved Plant, or it is damaged. Give a file from Plant.save."
    with open(path, "rb") as file:
        try:
            saved = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # what a foreign file raises depends on its first bytes
            raise ValueError(refusal) from error
    if not isinstance(saved, dict) or saved.get("kind") != _KIND:
        raise ValueError(refusal)
    if saved["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format {saved['format_version']}, and this version reads up to "
            f"{FORMAT_VERSION}. Upgrade torch-ekf."
        )
    return saved


def member(
    design: dict[str, Any], models: Sequence[Factory] | Factory | None, u: Signals, y: Signals
) -> Network | Own:
    """A member of that design, still without its weights."""
    if "place" not in design:
        return Network(**design)
    if design["place"] >= len(factories := listed(models)):
        raise ValueError(
            f"This plant holds your own models[{design['place']}], and a file holds no code. Call "
            "Plant.load(path, models=...) with the same factories as identify had."
        )
    with torch.random.fork_rng([]):
        return Own(factories, design["place"], max(1, len(u.names)), len(y.names))

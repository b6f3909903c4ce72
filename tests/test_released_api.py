"""Every call that version 0.1.0 accepted must still be accepted, and mean the same.

`released_api.json` is `describe` run on that version. Never write it again: add a file for a later
release.
"""

import inspect
import json
import re
from pathlib import Path
from pkgutil import resolve_name

import pytest

PACKAGE = Path(__file__).parents[1] / "torch_ekf"
RELEASED = json.loads(Path(__file__).with_name("released_api.json").read_text())


def parameters(function):
    """Each as `name:kind`, and `=default` if it has one."""
    return [
        f"{p.name}:{p.kind.name}" + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(function).parameters.values()
    ]


def describe(name):
    """The parameters of a function, or of a class and its own public methods."""
    thing = resolve_name(name)
    if not inspect.isclass(thing):
        return {"": parameters(thing)}
    ours = [base for base in thing.__mro__ if base.__module__.startswith("torch_ekf")]
    members = {key for base in ours for key in vars(base) if key[0] != "_" or key == "__init__"}
    if name == "torch_ekf.Step" or name == "torch_ekf.Stats":  # only the filter makes these
        members.remove("__init__")
    found = {key: getattr(thing, key) for key in sorted(members)}
    return {key: parameters(m) if inspect.isfunction(m) else None for key, m in found.items()}


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_name_takes_its_released_arguments(name):
    thing = resolve_name(name)
    for member, old in RELEASED[name].items():
        found = getattr(thing, member) if member else thing
        if old is None:
            continue
        new = parameters(found)
        assert set(old) <= set(new), member
        positional = [p for p in old if "POSITIONAL" in p]
        assert new[: len(positional)] == positional, member
        assert all("=" in p or ":VAR_" in p for p in set(new) - set(old)), member


def test_only_optim_touches_the_optimizers_private_state():
    outside = [path for path in PACKAGE.rglob("*.py") if path.parent.name != "optim"]
    private = re.compile(r"\._core\b|\._synced\b|optim\.core\b")
    assert [path.name for path in outside if private.search(path.read_text())] == []

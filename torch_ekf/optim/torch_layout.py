"""A checkpoint's contents, to and from the layout that PyTorch's tools expect.

`torch.distributed.checkpoint` keeps only `state` and `param_groups`, wants a state for every
trained parameter, and loads into the dict of a fresh optimizer, key by key and shape by shape. It
takes a tuple whole; but with `full_state_dict=True` it looks inside, and there can add only
tensors that have a dimension. So the filter, whose keys and shapes change in training, travels as
one flat tuple: an outline in JSON, and then its tensors.
"""

import json
from collections.abc import Sequence
from typing import Any

from torch import Tensor

Saved = dict[str, Any]
_WHOLE = ("p0", "q", "q_per_p0")  # of a group


def pack(contents: Saved, trained: Sequence[int], rank: int | None) -> Saved:
    """`trained` are the numbers of the trainable parameters. Only the first holds the filter."""
    groups = contents["param_groups"]
    own = {key: value for key, value in contents.items() if key != "param_groups"}
    own["groups"] = [{key: group[key] for key in _WHOLE if key in group} for group in groups]
    state: dict[int, Saved] = {number: {"held_by": trained[0]} for number in trained}
    state[trained[0]]["filter"] = _flat(own)
    if rank is not None and own["streams"]:  # of a key that all ranks have, one copy is kept
        state[trained[0]][f"rank{rank}"] = _flat([own["streams"]["carried"], own["pending"]])
    return {
        "format_version": contents["format_version"],
        "state": state,
        "param_groups": [{k: v for k, v in group.items() if k not in _WHOLE} for group in groups],
    }


def unpack(saved: Saved, rank: int | None = None) -> Saved:
    """The contents. What is not in this layout, such as format 1, is returned as it is."""
    states = saved.get("state", {}) if isinstance(saved, dict) else {}
    holders = [s for s in states.values() if isinstance(s, dict) and "filter" in s]
    if not holders:
        return saved
    holder = holders[-1]  # `dcp.load` adds what it has read under "0", after the stale entry 0
    contents = _nested(holder["filter"])
    contents["format_version"] = saved.get("format_version", contents["format_version"])
    groups = enumerate(contents.pop("groups"))
    contents["param_groups"] = [{**saved["param_groups"][i], **whole} for i, whole in groups]
    if f"rank{rank}" in holder:
        contents["streams"]["carried"], contents["pending"] = _nested(holder[f"rank{rank}"])
    return contents


def _flat(nest: object) -> tuple[object, ...]:
    leaves: list[object] = []

    def outline(part: object) -> object:
        if type(part) is dict and all(type(key) is str for key in part):
            return {key: outline(value) for key, value in part.items()}
        if type(part) is dict:
            return ["dict", *map(outline, part.items())]
        if type(part) is list or type(part) is tuple:
            return [type(part).__name__, *map(outline, part)]
        if part is None or type(part) in (bool, int, float, str):
            return part
        scalar = isinstance(part, Tensor) and not part.ndim
        leaves.append(part[None] if isinstance(part, Tensor) and scalar else part)
        return ["scalar" if scalar else "leaf", len(leaves)]

    return json.dumps(outline(nest)), *leaves


def _nested(flat: Sequence[Any]) -> Any:
    def fill(outline: object) -> Any:
        if isinstance(outline, dict):
            return {key: fill(value) for key, value in outline.items()}
        if not isinstance(outline, list):
            return outline
        kind, *parts = outline
        if kind in ("leaf", "scalar"):
            return flat[parts[0]] if kind == "leaf" else flat[parts[0]][0]
        return {"dict": dict, "list": list, "tuple": tuple}[kind](map(fill, parts))

    return fill(json.loads(flat[0]))

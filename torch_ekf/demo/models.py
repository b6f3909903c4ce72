"""The network that `--model` names, and the file that `--save` writes."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn

from .. import nn as networks
from ..sysid.arguments import CommandError
from .problem import Problem

_HIDDEN = 10
_STATE_SPACE = re.compile(r"([1-9]\d*)(?:,([1-9]\d*))?")


class Design(NamedTuple):
    """A class of `torch_ekf.nn`, and its arguments."""

    kind: str
    arguments: tuple[Any, ...]

    def build(self) -> nn.Module:
        return getattr(networks, self.kind)(*self.arguments)

    def __str__(self) -> str:
        return f"{self.kind}({', '.join(map(repr, self.arguments))})"


def design_of(text: str | None, inputs: int, outputs: int) -> Design:
    default = f"{inputs}-{_HIDDEN}R-{outputs}"
    text = default if text is None else text.strip().upper()
    if sizes := _STATE_SPACE.fullmatch(text):
        return Design("StateSpace", (inputs, int(sizes[1]), outputs, int(sizes[2] or _HIDDEN)))
    try:
        with torch.device("meta"):
            net = networks.RMLP(text)
    except ValueError:
        raise CommandError(
            f"Cannot read --model {text!r}. Give an RMLP such as {default}, or a state-space "
            "model as STATES or STATES,HIDDEN, such as 2,10."
        ) from None
    if (net.inputs, net.outputs) != (inputs, outputs):
        raise CommandError(
            f"--model {text} must start with the number of inputs, {inputs}, and end with the "
            f"number of outputs, {outputs}, as {default} does."
        )
    if not net.states:
        raise CommandError(f"--model {text} has no memory. Mark a layer with R, as in {default}.")
    return Design("RMLP", (text,))


def save(path: Path, design: Design, net: nn.Module, problem: Problem) -> None:
    """Only tensors and plain values, so that the file loads with `weights_only=True`."""
    contents = {
        "model": design.kind,
        "arguments": design.arguments,
        "state_dict": net.state_dict(),
        "inputs": problem.inputs,
        "input_mean": problem.u_scaling.mean,
        "input_scale": problem.u_scaling.scale,
        "outputs": problem.outputs,
        "output_mean": problem.y_scaling.mean,
        "output_scale": problem.y_scaling.scale,
    }
    with path.open("wb") as file:
        torch.save(contents, file)

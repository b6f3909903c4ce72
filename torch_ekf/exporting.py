"""Writing a trained model to a file that runs without this package."""

import copy
import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from torch import Tensor, nn
from torch.backends import mkldnn

from . import _checks
from .jacobian import inputs as data
from .jacobian.cells import StateShape
from .nn.standardized import Standardized, takes_state

_WIDEST_GUESS = 16


def export(model: nn.Module, path: str | os.PathLike[str], *, example: Any = None) -> None:
    r"""Write a static model's forward pass, or one time step of a recurrent one.

    $$(y_t, x_{t+1}) = F(u_t, x_t)$$

    The file takes `input`, `(batch, inputs)`, and gives `output`, `(batch, outputs)`, for any
    batch size and in the model's dtype. A recurrent model also takes `state` and gives
    `next_state`, both `(batch, states)`: the parts of its state side by side. Start from zeros.
    The scaling of a `Standardized` or a `Plant` is in the file. A copy of the model is traced, on
    the CPU and in evaluation mode, which takes some seconds.

    Args:
        model: Takes one tensor. It is recurrent if `forward` also takes a `state` or an `hx`.
        path: Ends in `.onnx`, which needs the `onnx` extra, or in `.pt2`, for `torch.export.load`.
        example: One sample's input at one time step, without a batch dimension. By default it is
            a vector, as wide as the model's layers suggest.

    Examples:
        >>> ekf.export(ekf.nn.StateSpace(1, 2, 1, 4), "step.pt2")  # doctest: +SKIP
        >>> step = torch.export.load("step.pt2").module()  # doctest: +SKIP
        >>> y, state = step(torch.ones(1, 1), torch.zeros(1, 2))  # doctest: +SKIP
    """
    path = Path(path)
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}.")
    _checks.choice("The suffix of path", path.suffix, (".onnx", ".pt2"))
    if path.suffix == ".onnx" and not find_spec("onnxscript"):
        raise ModuleNotFoundError('Writing ONNX needs more: pip install "torch-ekf[onnx]"')
    twin = copy.deepcopy(getattr(model, "_orig_mod", model)).cpu().eval()
    recurrent = takes_state(twin)
    sample = _sample(twin, example, recurrent)
    batch = sample.expand(3, *sample.shape).clone()  # a size of 1 would be taken for a constant
    module, arguments = _one_step(twin, batch) if recurrent else (_Static(twin), (batch,))
    program = _trace(module.eval(), arguments)
    # Written beside its place and then moved, so a failure leaves any earlier file whole.
    with TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder) / path.name
        if path.suffix == ".pt2":
            torch.export.save(program, draft)
        else:
            _write_onnx(program, draft, len(arguments))
        draft.replace(path)


class _Static(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, input: Tensor) -> Tensor:
        output = self.model(input)
        return output[0] if isinstance(output, (tuple, list)) else output


class _Step(nn.Module):
    def __init__(self, model: nn.Module, shape: StateShape) -> None:
        super().__init__()
        self.model, self.shape = model, shape

    def forward(self, input: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        y, after = self.model(input[:, None], self.shape.unflatten(state))
        return y[:, 0], self.shape.flatten(after)


def _one_step(model: nn.Module, batch: Tensor) -> tuple[nn.Module, tuple[Tensor, ...]]:
    shape = StateShape(model, batch[0])
    step, zeros = _Step(model, shape), torch.zeros(len(batch), sum(shape.sizes), dtype=shape.dtype)
    with torch.no_grad():
        own = shape.flatten(model(batch[:, None])[1])
        if not torch.allclose(step(batch, zeros)[1], own, equal_nan=True):
            _checks.warn(
                f"{type(model).__name__} does not start from a zero state. The exported step has "
                "no start of its own: give it the model's as the first `state`."
            )
    return step, (batch, zeros)


def _sample(model: nn.Module, example: Any, recurrent: bool) -> Tensor:
    """An input for one sample and one time step."""
    tensors = (t for t in (*model.parameters(), *model.buffers()) if t.is_floating_point())
    like = next(tensors, torch.empty(0))
    if example is not None:
        return data.tensor(example, "example", like.device, like.dtype)
    for width in _widths(model):
        sample = like.new_ones(width)
        if data.try_out(model, sample.expand((3, 1, -1) if recurrent else (3, -1))) is not None:
            return sample
    raise ValueError(
        f"Cannot tell what input {type(model).__name__} takes. Give example=, one sample's input "
        "at one time step, without a batch dimension."
    )


def _widths(model: nn.Module) -> Iterator[int]:
    """What the model or its layers say that they take, and then small numbers."""
    for module in model.modules():
        if isinstance(module, Standardized) and module.input_mean is not None:
            yield len(module.input_mean)
        for name in ("inputs", "input_size", "in_features"):
            if isinstance(width := getattr(module, name, None), int):
                yield width
    yield from range(1, _WIDEST_GUESS + 1)


def _trace(module: nn.Module, arguments: tuple[Tensor, ...]) -> "torch.export.ExportedProgram":
    shapes = [{0: torch.export.Dim("batch")}] * len(arguments)
    # Taken apart, a recurrent layer runs in any dtype, and does not fix the size of the batch.
    with warnings.catch_warnings(), ExitStack() as stack:
        warnings.filterwarnings("ignore", "The tensor attributes.*_flat_weights")  # torch's own
        stack.callback(setattr, mkldnn, "enabled", mkldnn.enabled)
        mkldnn.enabled = False  # type: ignore[assignment]
        try:
            program = torch.export.export(module, arguments, dynamic_shapes=shapes, strict=False)
        except Exception:  # if the batch size was not the cause, this raises too
            program = torch.export.export(module, tuple(x[:1] for x in arguments), strict=False)
            _checks.warn(
                "The model fixes its batch size, so the file takes one sample at a time. For any "
                "size, write x.shape[0] in place of len(x), and do not loop over the samples."
            )
        return program.run_decompositions()


def _write_onnx(program: "torch.export.ExportedProgram", path: Path, arguments: int) -> None:
    torch.onnx.export(
        program,
        f=path,
        dynamo=True,
        external_data=False,
        verbose=False,
        input_names=["input", "state"][:arguments],
        output_names=["output", "next_state"][:arguments],
    )

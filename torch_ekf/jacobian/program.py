"""Recording a function of tensors as straight-line ATen calls.

`torch.func` spends far longer on its own bookkeeping than a small network spends on arithmetic.
A recording holds only the operators that reach the dispatcher, less those that do nothing. It
needs no autograd, runs on any device, and is plain Python that `torch.compile` can trace.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch._ops import OpOverload
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.weak import WeakIdKeyDictionary

Function: TypeAlias = Callable[..., tuple[Tensor, ...]]

aten = torch.ops.aten
_OUTER = "{}.mul({})"
_LARGEST_CONSTANT = 2**16  # numbers; a larger one is made again on each call
_UNREPEATABLE = {
    torch.Tag.nondeterministic_seeded,
    torch.Tag.data_dependent_output,
    torch.Tag.dynamic_output_shape,
}
_FILLS = {aten.zeros_like: 0, aten.new_zeros: 0, aten.ones_like: 1, aten.new_ones: 1}
# Each of these is a reshape when its result has as many elements as its operand.
_REGROUPS = {aten.sum, aten.slice_backward, aten.select_backward, aten.cat, aten.stack}
# The usual operators by their Python bindings, which take half as long to call.
_BINDINGS = {
    getattr(aten, name).default: f"torch.{name}"
    for name in ("mm", "bmm", "t", "tanh", "cat", "stack")
} | {getattr(aten, name).Tensor: f"torch.{name}" for name in ("add", "mul")}


class UnrecordableError(RuntimeError):
    """The function does something that a replay would get wrong."""


@dataclass(eq=False)
class _Value:
    """A tensor of the program: `template`, with its operands' names filled in."""

    template: str
    operands: tuple["_Value", ...]
    shape: tuple[int, ...]
    constant: bool = False  # it depends on no argument, so it is computed once
    borrowed: bool = False  # it may share memory with an argument or a constant
    reshapes: bool = False
    ones: bool = False
    shapes: dict[tuple[int, ...], "_Value"] = field(default_factory=dict)  # its reshapes


@dataclass(eq=False)
class _Memory:
    """The storage under some recorded tensors, and the values that view it, by layout."""

    writable: bool = True
    views: dict[tuple[int, ...], _Value] = field(default_factory=dict)


def _layout(tensor: Tensor) -> tuple[int, ...]:
    """Equal for two views of one storage if they read the same elements in the same order."""
    runs: list[int] = []
    for size, stride in zip(tensor.shape, tensor.stride(), strict=True):
        if runs and runs[-1] == size * stride:
            runs[-2:] = runs[-2] * size, stride
        elif size != 1:
            runs += size, stride
    return (int(tensor.storage_offset()), tensor.itemsize, *runs)


def _unshaped(value: _Value) -> _Value:
    return value.operands[0] if value.reshapes else value


def _reshaped(value: _Value, shape: Sequence[int]) -> _Value:
    shape = tuple(shape)
    if value.shape != shape:
        value = _unshaped(value)
    if value.shape == shape:
        return value
    flags = value.constant, value.borrowed, True, value.ones
    return value.shapes.setdefault(shape, _Value(f"{{}}.reshape({shape})", (value,), shape, *flags))


class _Recorder(TorchDispatchMode):
    def __init__(self, examples: Sequence[Tensor]) -> None:
        super().__init__()
        self.device = examples[0].device
        self.known = WeakIdKeyDictionary()  # tensor: (value, memory, the memory's views then)
        self.names: dict[str, object] = {"torch": torch, "inf": math.inf, "nan": math.nan}
        for place, example in enumerate(examples):
            self._adopt(example, f"x{place}", constant=False)

    def _adopt(self, tensor: Tensor, name: str, constant: bool) -> None:
        value = _Value(f"{name}.detach()", (), tuple(tensor.shape), constant, borrowed=True)
        self._note(tensor, value, _Memory(writable=False))

    def _note(self, tensor: Tensor, value: _Value, memory: _Memory) -> None:
        if tensor.numel():
            value = _reshaped(memory.views.setdefault(_layout(tensor), value), tensor.shape)
        self.known[tensor] = value, memory, memory.views

    def value_of(self, tensor: Tensor) -> _Value:
        if tensor not in self.known:  # one that the function holds: it is read on every call
            self.names[name := f"held{len(self.names)}"] = tensor
            self._adopt(tensor, name, constant=False)
        value, memory, views = self.known[tensor]
        if views is not memory.views:
            raise UnrecordableError("A tensor was changed in place through another view of it.")
        return value

    def __torch_dispatch__(
        self, op: OpOverload, types: object, args: Any = (), kwargs: Any = None
    ) -> Any:
        if not _UNREPEATABLE.isdisjoint(op.tags):
            raise UnrecordableError(f"{op} draws random numbers or reads values.")
        kwargs = kwargs or {}
        operands: list[_Value] = []
        given = [self._spell(arg, operands) for arg in args]
        given += [f"{name}={self._spell(arg, operands)}" for name, arg in kwargs.items()]
        result = op(*args, **kwargs)
        if op._schema.is_mutable:
            op = self._out_of_place(op, args[0], result)
        self.names[name := str(op).replace(".", "_")] = op
        call = f"{_BINDINGS.get(op, name)}({', '.join(given)})"
        if isinstance(result, Tensor):
            value = self._simpler(op, args, kwargs, operands, result)
            if value is None and torch.Tag.pointwise in op.tags:
                value = self._pointwise(call, operands, result)
            self._keep(result, value or self._value(call, operands, result), args)
        elif isinstance(result, (tuple, list)):
            whole = _Value(call, tuple(operands), (), all(v.constant for v in operands))
            for place, part in enumerate(result):
                if isinstance(part, Tensor):
                    self._keep(part, self._value(f"{{}}[{place}]", [whole], part), args)
        return result

    def _spell(self, arg: object, operands: list[_Value]) -> str:
        if isinstance(arg, Tensor):
            operands.append(self.value_of(arg))
            return "{}"
        if isinstance(arg, (list, tuple)):
            return f"[{', '.join(self._spell(item, operands) for item in arg)}]"
        if isinstance(arg, torch.device):
            return "device" if arg == self.device else repr(str(arg))
        return repr(arg)

    def _out_of_place(self, op: OpOverload, target: Tensor, result: object) -> OpOverload:
        """The program changes nothing in place, so any value may be shared, or dropped."""
        name, memory = op.overloadpacket.__name__, self.known[target][1]
        twin = getattr(getattr(aten, name[:-1], None), op._overloadname, None)
        if result is not target or twin is None or not name.endswith("_"):
            raise UnrecordableError(f"{op} works in place.")
        if torch.Tag.inplace_view not in op.tags:
            if not memory.writable:
                raise UnrecordableError(f"{op} changes an argument.")
            memory.views = {}
        return twin

    @staticmethod
    def _value(template: str, operands: Sequence[_Value], result: Tensor) -> _Value:
        small = result.untyped_storage().nbytes() <= _LARGEST_CONSTANT * result.itemsize
        constant = small and all(value.constant for value in operands)
        ones = constant and bool((result == 1).all())
        return _Value(template, tuple(operands), tuple(result.shape), constant, constant, ones=ones)

    def _keep(self, result: Tensor, value: _Value, args: Sequence[object]) -> None:
        source, memory = args[0] if args else None, _Memory()
        if isinstance(source, Tensor) and torch._C._is_alias_of(source, result):  # type: ignore[attr-defined]
            viewed, memory, _ = self.known[source]
            value.borrowed |= viewed.borrowed
        self._note(result, value, memory)

    def _simpler(
        self, op: OpOverload, args: Any, kwargs: Any, operands: list[_Value], result: Tensor
    ) -> _Value | None:
        """A cheaper way to `result`. `vmap` leaves many sums and products over one element."""
        kind, shape = op.overloadpacket, tuple(result.shape)
        if kind in _FILLS and result.device == self.device:
            full = f"torch.full({shape}, {_FILLS[kind]}, dtype={result.dtype}, device=device)"
            return self._value(full, (), result)
        tensors = args[0] if kind in (aten.cat, aten.stack) else args[: len(operands)]
        if any(getattr(t, "dtype", None) != result.dtype for t in tensors):
            return None
        whole = [value for value in operands if math.prod(value.shape) == result.numel()]
        if kind in _REGROUPS and whole:
            return _reshaped(whole[0], shape)
        if kind is aten.mul and len(operands) == 1 and args[1] == 1:
            return operands[0]
        if kind in (aten.mm, aten.bmm) and args[0].shape[-1] == 1:
            for factor, other in (operands, operands[::-1]):
                if factor.ones and other in whole:
                    return _reshaped(other, shape)
            return _reshaped(self._outer(operands, result), shape)
        if kind is aten.add and len(operands) == 2 and not kwargs:
            a, b = operands
            return _fused(b, a, shape) or _fused(a, b, shape)
        return None

    def _pointwise(self, call: str, operands: list[_Value], result: Tensor) -> _Value | None:
        """Work in the shape that the first operand came in, so that reshapes cancel."""
        if not result.is_contiguous() or any(v.shape != result.shape for v in operands):
            return None
        shape = _unshaped(operands[0]).shape
        value = self._value(call, [_reshaped(v, shape) for v in operands], result.view(shape))
        return _reshaped(value, result.shape)

    def _outer(self, factors: Sequence[_Value], result: Tensor) -> _Value:
        """An outer product broadcasts, so it has no need of the copies that `vmap` makes."""
        for factor, other in (factors, factors[::-1]):
            copy = _unshaped(factor)
            wide = copy.operands[0] if copy.template.startswith("aten_clone") else copy
            if wide.template.startswith("aten_expand") and wide.shape[-2:] == factor.shape[-2:]:
                narrow, batch = wide.operands[0], wide.shape[:-2]
                if narrow.shape[-2:] == wide.shape[-2:]:
                    pair = narrow, _reshaped(other, (*batch, *other.shape[-2:]))
                    return self._value(_OUTER, pair, result.view(*batch, *result.shape[-2:]))
        return self._value(_OUTER, factors, result)


def _fused(product: _Value, term: _Value, shape: tuple[int, ...]) -> _Value | None:
    """`term + product` as one operator. `vmap` takes `addmm` apart."""
    inner = _unshaped(product)
    if inner.constant or product.shape != shape:
        return None
    is_matrix = inner.template.startswith("torch.mm(")
    if is_matrix and term.shape[-1:] == shape[-1:] == inner.shape[1:] == (math.prod(term.shape),):
        term = _reshaped(term, shape[-1:])
    elif term.shape == shape and (is_matrix or inner.template == _OUTER):
        term = _reshaped(term, inner.shape)
    else:
        return None
    call = f"torch.{'addmm' if is_matrix else 'addcmul'}({{}}, {{}}, {{}})"
    return _reshaped(_Value(call, (term, *inner.operands), inner.shape), shape)


def _in_order(results: Sequence[_Value]) -> list[_Value]:
    """What the results depend on, each after its operands."""
    done: dict[_Value, None] = {}
    stack = list(reversed(results))
    while stack:
        waiting = [value for value in stack[-1].operands if value not in done]
        if waiting:
            stack += reversed(waiting)
        else:
            done[stack.pop()] = None
    return list(done)


def _source(results: Sequence[_Value], arguments: int) -> Iterator[str]:
    """The lines of `bind(device)`, which makes the constants and returns the function."""
    values = _in_order(results)
    names = {value: f"v{place}" for place, value in enumerate(values)}
    last_reader = {operand: value for value in values for operand in value.operands}

    def assignment(value: _Value) -> str:
        return f"{names[value]} = {value.template.format(*map(names.get, value.operands))}"

    yield "def bind(device):"
    yield from (f" {assignment(value)}" for value in values if value.constant)
    yield f" def replay({', '.join(f'x{place}' for place in range(arguments))}):"
    for value in values:
        if not value.constant:
            yield f"  {assignment(value)}"
            for operand in dict.fromkeys(value.operands):
                if last_reader[operand] is value and not (operand.constant or operand in results):
                    yield f"  del {names[operand]}"
    yield f"  return ({''.join(names[v] + '.clone()' * v.borrowed + ', ' for v in results)})"
    yield " return replay"


def record(function: Function, examples: Sequence[Tensor]) -> Callable[[torch.device], Function]:
    """Run `function` once. Gives, for any device, its equal on tensors shaped as `examples`."""
    with _Recorder(examples) as recorder:
        results = function(*examples)
    lines = _source([recorder.value_of(result) for result in results], len(examples))
    names: dict[str, Any] = recorder.names
    exec("\n".join(lines), names)
    return names["bind"]

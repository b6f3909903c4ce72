"""Watching a module run on real tensors, and following one sample's scalars through it.

Each storage has a shadow that holds the number of the scalar in each element. A view shares its
storage, so reshaping, slicing and writing in place need no rules.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch._decomp import decomposition_table
from torch._ops import OpOverload
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from .formulas import truncate, truth
from .graph import Graph, Numbers, Pool, Symbols
from .program import FOREIGN, Untraceable
from .rules import RULES

Options: TypeAlias = Mapping[str, object]

UNSEEN = -2
_MOST_CALLS = 3000  # keeps tracing within a second or so
_REALS = (torch.float32, torch.float64)
_BRANCH = "The model reads a tensor's value in Python, as a branch on it does."
# These only look at the shape of their argument.
_LIKE = frozenset(
    {"empty_like", "zeros_like", "ones_like", "full_like"}
    | {"new_empty", "new_empty_strided", "new_zeros", "new_ones", "new_full"}
)
# These only move elements, or write zeros. Run on the scalars' numbers, they are their own rule.
_MOVES = frozenset(
    {"cat", "stack", "flip", "roll", "repeat", "tril", "triu", "diag_embed", "block_diag"}
    | {"index", "index_select", "gather", "take", "masked_select", "index_put", "index_copy"}
    | {"slice_scatter", "select_scatter", "slice_backward", "select_backward", "im2col"}
    | {f"{kind}_pad{axes}d" for kind in ("reflection", "replication") for axes in (1, 2, 3)}
    | {"constant_pad_nd"}
)
_VIEWS = frozenset({"_unsafe_view", "unsafe_split", "unsafe_split_with_sizes"})


def tensors_in(values: Iterable[object]) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, (list, tuple)):
            yield from tensors_in(value)


def _mapped(function: Callable[[Tensor], object], value: object) -> object:
    if isinstance(value, Tensor):
        return function(value)
    return [_mapped(function, v) for v in value] if isinstance(value, (list, tuple)) else value


def _converted(
    function: Callable[[Tensor], object], args: Sequence[object], options: Options
) -> tuple[list[object], dict[str, object]]:
    named = {name: _mapped(function, value) for name, value in options.items()}
    return [_mapped(function, value) for value in args], named


def _key(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata


def _view(shadow: Numbers, tensor: Tensor) -> Numbers:
    if not tensor.numel():
        return np.empty(tensor.shape, np.int64)
    offset, strides = 8 * int(tensor.storage_offset()), [8 * step for step in tensor.stride()]
    return np.ndarray(tensor.shape, np.int64, shadow.data, offset, strides)


def _blank(tensor: Tensor) -> Numbers:
    return np.full(tensor.untyped_storage().nbytes() // tensor.element_size(), UNSEEN)


def _check_kind(tensor: Tensor) -> None:
    plain = type(tensor) in (Tensor, torch.nn.Parameter) and tensor.layout is torch.strided
    if not (plain and tensor.is_cpu) or tensor.is_quantized or tensor.is_nested:
        raise Untraceable("The model uses a tensor that is not a plain, dense one on the CPU.")
    if (tensor.is_floating_point() or tensor.is_complex()) and tensor.dtype not in _REALS:
        raise Untraceable(f"The model computes in {tensor.dtype}, not in float32 or float64.")


class Outside:
    """The tensors that were there before the model ran: parameters, buffers and any others."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self.pool, self.columns, self.epsilon = Pool(), 0, torch.finfo(torch.float64).eps
        self.shadows: dict[int, Numbers] = {}
        self.pinned: dict[int, Tensor] = {}
        for parameter in parameters:
            _check_kind(parameter)
            if parameter.requires_grad:
                self._add(parameter, self.columns)
            self.columns += parameter.numel()

    def adopt(self, tensor: Tensor) -> None:
        """Real numbers are read at every call. Indices and masks shape the tape, and are pinned."""
        _check_kind(tensor)
        if not tensor.is_floating_point():
            self.pinned.setdefault(id(tensor), tensor)
            return
        shadow = self.shadows.get(_key(tensor))
        if shadow is None or (tensor.numel() and _view(shadow, tensor).min() == UNSEEN):
            if tensor.grad_fn is not None:
                raise Untraceable("The model uses a tensor with a graph from an earlier call.")
            self._add(tensor, -1)

    def _add(self, tensor: Tensor, column: int) -> None:
        if tensor._backward_hooks:
            raise Untraceable("A parameter has a hook on its gradient.")
        if not tensor.numel():
            return
        numbers = self.pool.add(tensor, column)
        if _key(tensor) not in self.shadows:
            self.shadows[_key(tensor)] = _blank(tensor)
        view = _view(self.shadows[_key(tensor)], tensor)
        unseen = view == UNSEEN
        if column >= 0 and not unseen.all():
            raise Untraceable("Two trained parameters share their memory.")
        np.copyto(view, numbers, where=unseen)


class Recorder(TorchDispatchMode):
    """Writes on a graph what the operators that it sees do."""

    def __init__(self, outside: Outside, graph: Graph) -> None:
        super().__init__()
        self.outside, self.graph = outside, graph
        self.refusal: Untraceable | None = None  # kept, since the model may catch it
        self._shadows: dict[int, Numbers | None] = {}  # None for a storage of constants
        self._alive: list[Tensor] = []  # so that no storage's key is used again
        self._open: list[OpOverload] = []  # the operators that are being decomposed
        self._calls = 0

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch imports its compiler, which takes seconds

    def give(self, tensor: Tensor, numbers: Numbers | None) -> None:
        """Say which scalars a tensor holds. None says that a new tensor is constant."""
        _check_kind(tensor)
        key = _key(tensor)
        self._alive.append(tensor)
        if numbers is None:
            self._shadows.setdefault(key, None)
            return
        if tensor.dtype is torch.float32:
            self.outside.epsilon = torch.finfo(torch.float32).eps
        shadow = self._shadows.get(key)
        if shadow is None:
            shadow = _blank(tensor)
            if key in self._shadows:  # the rest of the storage stays constant
                whole = tensor.as_strided((len(shadow),), (1,), 0)
                shadow[:] = self.graph.constants(whole.numpy(force=True)).numbers
            self._shadows[key] = shadow
        _view(shadow, tensor)[...] = numbers

    def read(self, tensor: Tensor) -> Symbols:
        """A tensor's scalars, cut off from their derivatives if autograd would cut them off."""
        self._meet(tensor)
        shadow = self._shadow(tensor)
        if shadow is None:
            return self.graph.constants(tensor.numpy(force=True))
        symbols = Symbols(self.graph, _view(shadow, tensor))
        return symbols if self._has_slope(tensor) else symbols.detach()

    def is_constant(self, tensor: Tensor) -> bool:
        self._meet(tensor)
        return self._shadow(tensor) is None

    def _has_slope(self, tensor: Tensor) -> bool:
        """A decomposition runs beneath autograd, on operands that have been read already."""
        return bool(self._open) or (tensor.requires_grad and torch.is_grad_enabled())

    def _meet(self, tensor: Tensor) -> None:
        _check_kind(tensor)
        if _key(tensor) not in self._shadows:
            self.outside.adopt(tensor)

    def _shadow(self, tensor: Tensor) -> Numbers | None:
        key = _key(tensor)
        return self._shadows[key] if key in self._shadows else self.outside.shadows.get(key)

    def __torch_dispatch__(
        self,
        func: OpOverload,
        types: object,
        args: Sequence[object] = (),
        kwargs: Options | None = None,
    ) -> object:
        try:
            with torch._C.DisableTorchFunction():
                return self._run(func, args, kwargs or {})
        except Untraceable as refusal:
            self.refusal = self.refusal or refusal
            raise

    def _run(self, func: OpOverload, args: Sequence[object], options: Options) -> object:
        name, operands = func.overloadpacket.__name__, [*tensors_in([*args, *options.values()])]
        if name in ("detach", "alias"):  # autograd does this to all that it saves
            self._meet(operands[0])
            return func(*args, **options)
        self._admit(func)
        if name == "lift_fresh":  # made from Python numbers, or from an array
            self.give(operands[0], None)
            return operands[0]
        if name in _LIKE:
            return self._constant(func, args, options)
        constant = all([*map(self.is_constant, operands)])
        written = self._written(func, args, options)
        if constant:
            return self._constant(func, args, options)
        if func.is_view or name in _VIEWS or torch.Tag.inplace_view in func.tags:
            result = func(*args, **options)
            if any(part.dtype != operands[0].dtype for part in tensors_in([result])):
                raise Untraceable("The model views a tensor as another dtype.")
            return result
        values = self._values(_functional(func) if written else func, args, options)
        result = func(*args, **options)
        outputs = [*tensors_in([result])]
        for output, value in zip(outputs, [*values, *[None] * len(outputs)], strict=False):
            self.give(output, _fitted(value, output, operands, name))
        return result

    def _admit(self, func: OpOverload) -> None:
        self._calls += 1
        if self._calls > _MOST_CALLS:
            raise Untraceable(f"The model calls more than {_MOST_CALLS} operators for a sample.")
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise Untraceable("The model draws random numbers, as Dropout does in training mode.")

    def _constant(self, func: OpOverload, args: Sequence[object], options: Options) -> object:
        result = func(*args, **options)
        old = {_key(tensor) for tensor in tensors_in(args)}
        for output in tensors_in([result]):
            if _key(output) not in old:
                self.give(output.zero_() if "empty" in func.__name__ else output, None)
        return result

    def _written(self, func: OpOverload, args: Sequence[object], options: Options) -> bool:
        """Whether the operator works in place, once it is clear that it may."""
        if not func._schema.is_mutable:
            return False
        given = dict(zip((a.name for a in func._schema.arguments), args, strict=False), **options)
        writes = [a.name for a in func._schema.arguments if a.alias_info and a.alias_info.is_write]
        for target in tensors_in(given.get(name) for name in writes):
            if _key(target) not in self._shadows:
                raise Untraceable("The model changes one of its buffers or weights as it runs.")
            shadow = self._shadow(target)
            hidden = shadow is not None and not self._has_slope(target)
            if shadow is not None and hidden and self.graph.any_live(_view(shadow, target)):
                raise Untraceable("The model changes a tensor in place, unseen by autograd.")
        return True

    def _values(self, func: OpOverload, args: Sequence[object], options: Options) -> list[Symbols]:
        """The scalars of the operator's results."""
        name = func.overloadpacket.__name__
        operands = [*tensors_in([*args, *options.values()])]
        if name.startswith("bitwise_") and all(t.dtype is torch.bool for t in operands):
            name = name.replace("bitwise", "logical")
        indices = [t for t in operands[1:] if not t.is_floating_point()]
        by_data = name not in ("cat", "stack") and not all(map(self.is_constant, indices))
        if name in _MOVES and not by_data:
            return [self._moved(func, args, options)]
        masked = name in _MOVES and any(t.dtype is torch.bool for t in indices)
        if name == "index_put" and not (masked and _fills(*args[1:3])):
            raise Untraceable("The model writes to elements that its data picks.")
        sized_by_data = name == "nonzero" or (masked and name != "index_put")
        if sized_by_data or torch.Tag.data_dependent_output in func.tags:
            raise Untraceable(_BRANCH)
        if name in RULES and func.namespace == "aten":
            arguments, named = _converted(self.read, args, options)
            values = RULES[name](*arguments, **named)
            return [*values] if isinstance(values, tuple) else [values]
        return self._decomposed(func, args, options)

    def _moved(self, func: OpOverload, args: Sequence[object], options: Options) -> Symbols:
        name = func.overloadpacket.__name__

        def numbered(tensor: Tensor) -> Tensor:
            data = tensor is args[0] or tensor.is_floating_point() or name in ("cat", "stack")
            return torch.from_numpy(self.read(tensor).numbers.astype(float)) if data else tensor

        arguments, named = _converted(numbered, args, options)
        if name == "constant_pad_nd" and len(args) > 2:
            arguments[2] = self.graph.pool.constant(args[2])  # type: ignore[arg-type]
        if name == "index_put" and any(args[3:]):
            raise Untraceable("The model accumulates into indexed elements, which the tape lacks.")
        return Symbols(self.graph, func(*arguments, **named).numpy().astype(np.int64))

    def _decomposed(
        self, func: OpOverload, args: Sequence[object], options: Options
    ) -> list[Symbols]:
        """torch can write most operators in terms of simpler ones."""
        primitive = getattr(func, "impl_aten", None)  # the decompositions end in these
        simpler = primitive or decomposition_table.get(func)
        if func._can_decompose():
            simpler = func.decompose
        if simpler is None or func in self._open:
            name = (self._open or [func])[0].overloadpacket.__name__
            raise Untraceable(f"The model calls the operator {name}, which the tape lacks.")

        def copy(tensor: Tensor) -> Tensor:
            twin = tensor.detach().clone()
            self.give(twin, None if self.is_constant(tensor) else self.read(tensor).numbers)
            return twin

        arguments, named = _converted(copy, args, options)
        self._open.append(func)
        try:
            with self:
                result = simpler(*arguments, **named)
            return [*map(self.read, tensors_in([result]))]
        finally:
            self._open.pop()


def _fills(indices: object, value: object) -> bool:
    """Whether an assignment has one index and one value."""
    one_index = isinstance(indices, (list, tuple)) and len(indices) == 1
    return one_index and isinstance(value, Tensor) and not value.ndim


def _functional(func: OpOverload) -> OpOverload:
    name = func.overloadpacket.__name__
    packet = getattr(torch.ops.aten, name[:-1], None) if name.endswith("_") else None
    if packet is None or "out" in func._overloadname:
        raise Untraceable(f"The model calls the operator {name} in a form that the tape lacks.")
    overloads = packet.overloads()
    return getattr(packet, func._overloadname if func._overloadname in overloads else overloads[0])


def _fitted(value: Symbols | None, output: Tensor, operands: list[Tensor], name: str) -> Numbers:
    """A rule's result in the shape and dtype of the operator's."""
    if value is None:
        return np.array(FOREIGN)
    converts = name in ("_to_copy", "copy_") and operands[-1].dtype != output.dtype
    if output.dtype is torch.bool and (converts or name in ("add", "add_", "any")):
        value = truth(value)
    elif converts and operands[-1].is_floating_point() and not output.is_floating_point():
        value = truncate(value)
    numbers = value.numbers
    return numbers.reshape(output.shape) if numbers.size == output.numel() else numbers


class Escapes(TorchFunctionMode):
    """Refuses the few methods that reach a tensor's values or gradient without an operator."""

    _READS = frozenset({"tolist", "numpy", "__array__", "__dlpack__", "data_ptr"})

    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: object,
        args: Sequence[object] = (),
        kwargs: Options | None = None,
    ) -> object:
        name, reason = getattr(func, "__name__", ""), None
        if name in ("tensor", "as_tensor", "new_tensor"):  # these read a list of tensors unseen
            read = [*tensors_in(a for a in args if not isinstance(a, Tensor))]
        else:
            read = [*tensors_in(args[:1])] if name in self._READS else []
        if not all(map(self._recorder.is_constant, read)):
            reason = _BRANCH
        elif name in ("register_hook", "backward"):
            reason = f"The model calls {name} as it runs."
        elif name == "__set__" and getattr(func, "__self__", None) is Tensor.data:
            reason = "The model assigns to a tensor's data as it runs."
        if reason:
            self._recorder.refusal = Untraceable(reason)
            raise self._recorder.refusal
        return func(*args, **(kwargs or {}))

"""Watches one ordinary run of a function, and writes down the ATen calls that it makes.

The calls are seen below autograd and vmap, so a tape holds the backward pass and the batching as
plain operations. Whatever Python learns about the numbers in a tensor becomes a guard. So do the
integers that are given to an operator which is not known to treat them as mere numbers.
"""

from collections.abc import Callable, Iterable, Sequence
from types import FunctionType
from typing import Any

import torch
from torch import Tensor
from torch.multiprocessing.reductions import StorageWeakRef
from torch.overrides import TorchFunctionMode, redispatch_function

from ..private import DispatchMode, entry_point, memory_of, unmapped, without_function_modes
from .operators import SHAPED_LIKE, may_read_integers, traits
from .tape import Call, Tape, Value, values_in
from .trees import flatten

__all__ = ["Recorder", "is_plain"]

aten = torch.ops.aten

# These read their first argument, and return no tensor.
_READS = {"_local_scalar_dense", "is_nonzero", "_linalg_check_errors", "_assert_async"}
_COMPARISONS = {"equal": aten.eq.Tensor, "allclose": aten.isclose.default}
_RESHAPES = {"squeeze_", "unsqueeze_", "t_", "transpose_", "as_strided_", "detach_"}
# These need the numbers as they are now. So does a clone that an escaped tensor is swapped with.
_URGENT = {*_READS, *_COMPARISONS, "lift_fresh", "clone"}
_WITHOUT_RESULT = {*_READS, *_COMPARISONS, "is_same_size"}
# Ways to the numbers in a tensor that do not, or not always, pass the dispatcher.
_EXPORTS = {Tensor.tolist, Tensor.numpy, Tensor.__array__, Tensor.__dlpack__, Tensor.data_ptr}
_EXPORTS |= {Tensor.__float__, Tensor.__int__, Tensor.__index__, Tensor.__complex__}
_CONSTRUCTORS = {torch.tensor, torch.as_tensor, torch.asarray, Tensor.new_tensor, Tensor.new}
_CALLBACKS = {Tensor.apply_, Tensor.map_, Tensor.map2_}
_BACKWARD = {torch.autograd.grad, torch.autograd.backward, Tensor.backward}
_LARGE = 32768  # entries, above which holding on to a result costs more than looking it up again


class Recorder(DispatchMode):
    """Fills a tape while it is active. It never raises an error of its own into the function.

    Attributes:
        obstacle: Why the tape cannot stand for the function, if it cannot.
        literals: The held values that the function built from Python's numbers.
    """

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.tape = Tape()
        self.obstacle: str | None = None
        self.literals: set[Value] = set()
        self._values: dict[int, Value] = {}
        self._fresh: dict[int, list[Value]] = {}  # by storage, all that the run itself has made
        self._alive: list[Tensor | StorageWeakRef] = []  # so that no identity is used twice
        self._pending: list[tuple[Any, tuple, dict[str, Any], Any]] = []
        self.tape.inputs = [self._bind(x, Value(x, memory_of(x))) for x in inputs]
        self._varying = set(self.tape.inputs)  # some of the values that cannot become constants

    def run(self, fn: Callable[[], Any]) -> Any:
        """Calls the function, and takes the tensors that it returns for the outputs."""
        with _Exports(self), self:
            result = fn()
        self._watch(self._catch_up)
        outputs: list[Tensor] = []
        flatten(result, outputs)
        self._watch(self.tape.outputs.extend, map(self._value, outputs))
        for value, tensor in zip(self.tape.outputs, outputs, strict=False):
            value.tensor = tensor if value.tensor is None else value.tensor
        return result

    def guard(self, tensor: Tensor) -> None:
        """Notes that the rest of the run holds only for these numbers in the tensor."""
        self._watch(self._catch_up)
        self._watch(self._guard, tensor)

    def __torch_dispatch__(
        self, op: Any, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        with without_function_modes():  # which are active in a backward pass
            return self._dispatch(op, args, kwargs or {})

    def _dispatch(self, op: Any, args: tuple, kwargs: dict[str, Any]) -> Any:
        kind, call = traits(op), None
        unknown = not (kind.static or kind.sized_by_data)
        if urgent := unknown or kind.writes or kind.reshapes_in_place or kind.name in _URGENT:
            self._watch(self._catch_up)
            call = self._watch(self._before, op, args, kwargs)
        try:
            result = entry_point(op)(*args, **kwargs)
        except Exception:
            self.obstacle = self.obstacle or f"it carries on after an error in {op}"
            raise
        if call is not None:
            self._watch(self._after, call, result, args, kwargs)
        elif not (urgent or self.obstacle):
            self._pending.append((op, args, kwargs, result))
            if type(result) is Tensor and result.numel() > _LARGE:
                self._watch(self._catch_up)
        return result

    def _catch_up(self) -> None:
        """Writes down the calls that could wait. In one loop that takes a third of the time."""
        pending, self._pending = self._pending, []
        for op, args, kwargs, result in pending:
            if (call := self._before(op, args, kwargs)) is not None:
                self._after(call, result, args, kwargs)

    def _watch(self, action: Callable[..., Any], *args: Any) -> Any:
        try:
            return None if self.obstacle else action(*args)
        except Exception as error:
            self.obstacle = str(error).partition("\n")[0] or type(error).__name__
            return None

    def _before(self, op: Any, args: tuple, kwargs: dict[str, Any]) -> Call | None:
        kind = traits(op)
        if kind.name.startswith("profiler::"):
            return None
        if "::" in kind.name:
            raise ValueError(f"it calls {kind.name}, whose effects are not known")
        if kind.name == "lift_fresh":
            literal = aten.clone.default(args[0])
            self.literals.add(value := self._value(literal))
            return Call(aten.clone.default, (value,), {}, [value])
        named = {name: self._argument(x) for name, x in kwargs.items()}
        call = Call(op, tuple([self._argument(x) for x in args]), named, [], random=kind.random)
        call.reads = list(values_in((*call.args, *named.values())))
        if kind.name.startswith("as_strided") and call.reads[0].base in self.tape.inputs:
            raise ValueError("it addresses the storage of an argument")
        if not (kind.static or kind.sized_by_data or kind.name in _WITHOUT_RESULT):
            for tensor in _integers(args, kwargs):
                self._guard(tensor)
        if kind.reshapes_in_place:
            target = call.reads[0]
            if kind.name not in _RESHAPES or target in (*self.tape.inputs, *self.tape.held):
                raise ValueError(f"it changes the layout of a tensor with {kind.name}")
            target.tensor = None if target.tensor is None else aten.alias.default(args[0])
            self._values.pop(id(args[0]), None)
            call.op = getattr(getattr(aten, kind.name[:-1]), str(op).rpartition(".")[2])
        elif kind.writes:
            targets = [call.args[i] if i < len(args) else named.get(n) for i, n in kind.writes]
            call.writes = list(values_in(targets))
        return call

    def _after(self, call: Call, result: Any, args: tuple, kwargs: dict[str, Any]) -> None:
        kind = traits(call.op)
        if kind.name in _READS:
            self._guard(args[0])
        elif kind.name in _COMPARISONS:
            if kind.name != "equal" or args[0].shape == args[1].shape:
                same = self._dispatch(_COMPARISONS[kind.name], args, kwargs)
                self.guard(self._dispatch(aten.all.default, (same,), {}))
        elif kind.name != "is_same_size":
            written = _written(call, args, kwargs) if call.writes else []
            call.many = isinstance(result, tuple | list)
            results = result if call.many else [result]
            varies = call.random or not self._varying.isdisjoint([x.base for x in call.reads])
            varies &= kind.name not in SHAPED_LIKE
            call.results = [self._result(x, call, written, varies) for x in results]
            if not kind.static and _sized_by_data(call):
                self.tape.sizes += filter(None, call.results)
            self.tape.calls.append(call)

    def _result(self, result: Any, call: Call, written: list[Tensor], varies: bool) -> Value | None:
        if result is None or (written and any(result is tensor for tensor in written)):
            return None
        if not isinstance(result, Tensor):
            raise ValueError(f"it reads a {type(result).__name__} from {call.op}")
        memory = _memory(result)
        viewed = [value.base for value in call.reads if value.memory == memory]
        value = Value(result, memory, *viewed[:1])
        if not viewed or memory in self._fresh:
            self._fresh.setdefault(memory, []).append(value)
        if varies and not viewed:
            self._varying.add(value)
        if value.base.tensor is None or (value in self._varying and result.numel() > _LARGE):
            # Its memory is freed when an ordinary run's would be. It is known by that memory.
            self._alive.append(StorageWeakRef(result.untyped_storage()))
            value.tensor = None
            return value
        return self._bind(result, value)

    def _guard(self, tensor: Tensor) -> None:
        source = self._value(tensor)
        with torch.no_grad():
            copy = aten.clone.default(tensor)
        value = Value(copy, memory_of(copy))
        self.tape.calls.append(Call(aten.clone.default, (source,), {}, [source], results=[value]))
        self.tape.guards.append((value, copy))

    def _argument(self, argument: Any) -> Any:
        if isinstance(argument, Tensor):
            return self._value(argument)
        if isinstance(argument, list | tuple):
            return [self._argument(x) for x in argument]
        if isinstance(argument, torch.Generator):
            self.tape.generators.append(argument)
        return argument

    def _value(self, tensor: Tensor) -> Value:
        if (known := self._values.get(id(tensor))) is not None:
            return known
        value = Value(tensor, _memory(tensor))
        if value.memory not in self._fresh:
            self.tape.held.append(value)
            return self._bind(tensor, value)
        for twin in self._fresh[value.memory]:
            if twin.layout == value.layout:
                return twin if twin.base.tensor is None else self._bind(tensor, twin)
        raise ValueError("it makes a view behind the dispatcher's back")

    def _bind(self, tensor: Tensor, value: Value) -> Value:
        self._values[id(tensor)] = value
        self._alive.append(tensor)
        return value


class _Exports(TorchFunctionMode):
    """Tells a recorder of the reads that it cannot see."""

    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(
        self, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        kwargs, read = kwargs or {}, list[Tensor]()
        if func in _EXPORTS:
            read.append(args[0])
        elif func in _CONSTRUCTORS:
            read = _tensors([x for x in (*args, *kwargs.values()) if type(x) in _LISTS])
        elif func is Tensor.__bool__:
            args = (args[0].bool(),)  # only the truth has to be the same again
        elif func == _SET_DATA:
            self.recorder.obstacle = "it assigns to a tensor's .data"
        elif func in _CALLBACKS:
            self.recorder.obstacle = f"it calls Python from {func.__name__}"
        elif type(func) is FunctionType:
            if func in _BACKWARD or _integers(args, kwargs):
                with self:  # which sees the calls inside it too
                    return redispatch_function(func, types, args, kwargs)
        elif may_read_integers(getattr(func, "__name__", "").partition(".")[0]):
            read = _integers(args, kwargs)
        for tensor in read:
            self.recorder.guard(unmapped(tensor))
        return func(*args, **kwargs)


_LISTS = (list, tuple)
_SET_DATA = Tensor.data.__set__  # type: ignore[attr-defined]


def is_plain(tensor: Tensor) -> bool:
    """Whether its memory holds its real numbers, at its strides."""
    dense = type(tensor) in (Tensor, torch.nn.Parameter) and tensor.layout is torch.strided
    return dense and not (tensor.is_complex() or tensor.is_neg() or tensor.is_nested)


def _memory(tensor: Tensor) -> int:
    if not is_plain(tensor):
        raise ValueError("it uses a sparse or complex tensor, or a subclass")
    return memory_of(tensor)


def _written(call: Call, args: tuple, kwargs: dict[str, Any]) -> list[Tensor]:
    """The tensors that a call has changed in place."""
    kind = traits(call.op)
    written = _tensors([args[i] if i < len(args) else kwargs.get(name) for i, name in kind.writes])
    resized = any(x.shape != value.shape for x, value in zip(written, call.writes, strict=True))
    if resized or ("out" in kwargs and not kind.static):
        raise ValueError(f"it may resize a tensor in {call.op}")
    return written


def _tensors(arguments: Iterable[Any]) -> list[Tensor]:
    found: list[Tensor] = []
    for x in arguments:
        found += [x] if isinstance(x, Tensor) else _tensors(x) if isinstance(x, _LISTS) else []
    return found


def _integers(args: tuple, kwargs: dict[str, Any]) -> list[Tensor]:
    given = _tensors((*args, *kwargs.values()))
    return [x for x in given if not (x.dtype.is_floating_point or x.dtype == torch.bool)]


def _sized_by_data(call: Call) -> bool:
    """Indexing has a fixed size, unless it is by a mask."""
    masks = (torch.bool, torch.uint8)
    return traits(call.op).name != "index" or any(x.dtype in masks for x in call.reads[1:])

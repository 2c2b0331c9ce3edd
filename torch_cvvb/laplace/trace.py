"""A log density as a straight-line program in float64, whatever the dtype that it was written in.

Second differences and ill-conditioned factorisations need float64. Nothing here affects the target
of inference: the result only shapes q, which is then checked against the model itself.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..jit.operators import traits
from ..jit.recorder import Recorder
from ..jit.simplify import simplify
from ..jit.tape import Call, Tape, Value

__all__ = ["Hook", "Trace", "UnsuitableError", "substituted"]

aten = torch.ops.aten

# Given a call, its arguments and its result, returns what takes the result's place.
Hook = Callable[[Call, list, Any], Any]


class UnsuitableError(Exception):
    """The density is not one that this approximation can serve. The message says why."""


class Trace:
    """A function from a few tensors to their log density, as calls that write to no tensor.

    Attributes:
        tape: The calls.
        sizes: The number of entries in each input. A flat *point* holds them all, in order.

    Example:
        >>> trace = Trace(lambda a, b: (a * b).sum(), [torch.ones(2), torch.ones(())])
        >>> trace(torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64))
        tensor(9., dtype=torch.float64)
    """

    def __init__(self, density: Callable[..., Tensor], inputs: Sequence[Tensor]) -> None:
        self.sizes = [x.numel() for x in inputs]
        first = _record(density, inputs)
        held = {value: _widened(value.tensor) for value in first.held}

        def in_float64(*wide: Tensor) -> Tensor:
            return _play(first, held, wide, _in_float64, None)

        pure = in_float64 if _rewrite_in_place(first) else torch.func.functionalize(in_float64)
        self.tape = _record(pure, [x.double() for x in inputs])
        self._held = {value: value.tensor.detach() for value in self.tape.held}

    def __call__(self, point: Tensor, hook: Hook | None = None) -> Tensor:
        """The log density at one point."""
        parts = zip(point.split(self.sizes), self.tape.inputs, strict=True)
        inputs = [part.view(value.shape) for part, value in parts]
        return _play(self.tape, self._held, inputs, _as_recorded, hook)


def substituted(argument: Any, tensor_for: Callable[[Value], Any]) -> Any:
    """An argument of a call, with a tensor in place of each value."""
    if type(argument) is Value:
        return tensor_for(argument)
    if type(argument) in (list, tuple):
        return [substituted(x, tensor_for) for x in argument]
    return argument


def _record(fn: Callable[..., Tensor], inputs: Sequence[Tensor]) -> Tape:
    inputs = [x.detach().clone(memory_format=torch.contiguous_format) for x in inputs]
    recorder = Recorder(inputs)
    recorder.run(lambda: fn(*inputs))
    if recorder.obstacle is not None:
        raise UnsuitableError(recorder.obstacle)
    tape = simplify(recorder.tape, recorder.tape.held)
    if any(call.random for call in tape.calls):
        raise UnsuitableError("it takes random numbers")
    return tape


def _rewrite_in_place(tape: Tape) -> bool:
    """Has each call that changes a tensor make a new one, if no view would have seen the change.

    That is the usual case, and spares the half second that torch's own way takes to import.
    """
    viewed, changes = set[Value](), []
    for call in tape.calls:
        if call.writes:
            (target, *more), name = call.writes, traits(call.op).name.removesuffix("_")
            twin = getattr(getattr(aten, name, None), str(call.op).rpartition(".")[2], None)
            if more or target.base is not target or target in viewed or twin in (None, call.op):
                return False
            changes.append((call, twin))
        viewed.update(value.base for value in call.results if value and value.base is not value)
    for call, twin in changes:
        call.op, call.results, call.writes = twin, [call.writes[0]], []
    return True


def _play(
    tape: Tape,
    held: dict[Value, Tensor],
    inputs: Sequence[Tensor],
    run: Callable[[Any, list, dict], Any],
    hook: Hook | None,
) -> Tensor:
    tensors = held | dict(zip(tape.inputs, inputs, strict=True))
    for call in tape.calls:
        kwargs = {name: substituted(x, tensors.__getitem__) for name, x in call.kwargs.items()}
        args = substituted(call.args, tensors.__getitem__)
        result = run(call.op, args, kwargs)
        result = result if hook is None else hook(call, args, result)
        pairs = zip(call.results, result if call.many else [result], strict=True)
        tensors |= {value: x for value, x in pairs if value is not None}
    return tensors[tape.outputs[0]]


def _as_recorded(op: Any, args: list, kwargs: dict) -> Any:
    """With other forms of the calls that fail under vmap, or that get a wrong gradient there."""
    name = traits(op).name
    if name in ("view", "_unsafe_view"):
        return args[0].reshape(args[1])
    if name == "copy":
        return args[1].expand_as(args[0])
    if name in ("slice_scatter", "select_scatter"):
        whole, part = args[:2]
        dim, *places = args[2:] or [0]
        if name == "select_scatter":
            part, places = part.unsqueeze(dim), [places[0], places[0] + 1 or None]
        size = whole.size(dim)
        source, span = torch.arange(size, device=whole.device), slice(*[*places, None, None][:3])
        source[span] = size + torch.arange(part.size(dim), device=whole.device)
        return torch.cat([whole, part], dim).index_select(dim, source)
    return op(*args, **kwargs)


def _in_float64(op: Any, args: list, kwargs: dict) -> Any:
    """Also spells means and inner products as sums, which ``dependence`` knows."""
    args, kwargs = [_widened(x) for x in args], {name: _widened(x) for name, x in kwargs.items()}
    name = traits(op).name
    if name == "dot":
        return (args[0] * args[1]).sum()
    if name == "mean":
        total = aten.sum(*args, **kwargs)
        return total * (total.numel() / args[0].numel())
    if name == "linalg_cholesky_ex":
        kwargs["check_errors"] = False
    return _as_recorded(op, args, kwargs)


def _widened(x: Any) -> Any:
    if isinstance(x, torch.dtype):
        return torch.float64 if x.is_floating_point else x
    if not (isinstance(x, Tensor) and x.is_floating_point()):
        return x
    if x.dtype == torch.float64:
        return x.detach() if x.requires_grad else x
    unexpanded = x[tuple(slice(None) if stride else slice(1) for stride in x.stride())]
    return unexpanded.detach().double().expand(x.shape)

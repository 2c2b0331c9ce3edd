"""Replays a tape as one Python function, with a line for each call."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

from torch import Tensor

from ..private import entry_point
from .tape import Call, Tape, Value, values_in

__all__ = ["Player", "listing", "play_calls"]

# Given a tape's inputs and then its held tensors, returns what `Tape.returned` names.
Player = Callable[..., Sequence[Tensor]]


def listing(tape: Tape) -> Player:
    """The player that is quickest to make."""
    return play_calls(tape.calls, [*tape.inputs, *tape.held], tape.returned, set(tape.sizes))


def play_calls(
    calls: Sequence[Call],
    given: Sequence[Value],
    wanted: Sequence[Any],
    confirmed: Collection[Value],
) -> Player:
    """A function from the ``given`` tensors to the ``wanted`` ones.

    It raises as soon as one of the ``confirmed`` results has another layout than was recorded.
    """
    scope: dict[str, Any] = {}
    names = {value: f"v{i}" for i, value in enumerate(given)}
    last = {value: i for i, call in enumerate(calls) for value in call.reads}
    last |= dict.fromkeys(values_in(wanted), len(calls))
    free: list[str] = []  # reusing a name releases its tensor, which keeps the cache warm

    def constant(value: Any) -> str:
        scope[name := f"c{len(scope)}"] = value
        return name

    def show(argument: Any) -> str:
        if type(argument) is Value:
            return names[argument]
        if type(argument) is list and any(type(x) is Value for x in argument):
            return f"[{', '.join(map(show, argument))}]"
        return constant(argument)

    def assign(value: Value | None) -> str:
        if value is None or not (value in last or value in confirmed):
            return "_"
        names[value] = free.pop() if free else f"v{len(names)}"
        return names[value]

    lines = [f"def play({', '.join(names.values())}):"]
    for i, call in enumerate(calls):
        arguments = [*map(show, call.args), *(f"{k}={show(x)}" for k, x in call.kwargs.items())]
        free += [names[value] for value in dict.fromkeys(call.reads) if last[value] == i]
        targets = ", ".join(map(assign, call.results))
        targets = f"[{targets}]" if call.many else targets
        lines.append(f" {targets} = {constant(entry_point(call.op))}({', '.join(arguments)})")
        for value in call.results:
            if value is not None and value in confirmed:
                lines.append(f" {constant(value.confirm)}({names[value]})")
    lines.append(f" return [{', '.join(map(show, wanted))}]")
    exec("\n".join(lines), scope)
    return scope.pop("play")

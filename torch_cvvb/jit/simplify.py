"""Shortens a tape without changing one bit of its results."""

from collections.abc import Collection, Hashable, Iterable
from dataclasses import replace
from typing import Any

import torch

from ..private import version
from .operators import SHAPED_LIKE, traits
from .tape import Call, Tape, Value

__all__ = ["simplify"]

aten = torch.ops.aten

_COPIES = {"clone", "_to_copy"}
_BY_ONE = {aten.mul.Tensor, aten.mul.Scalar, aten.div.Tensor, aten.div.Scalar}
_BY_ONE |= {aten.pow.Tensor_Scalar}


def simplify(tape: Tape, constants: Collection[Value]) -> Tape:
    """Folds what follows from the held ``constants``, merges repeats and drops what is unused."""
    written = {value.memory for call in tape.calls for value in call.writes}
    external = {*tape.inputs, *tape.held}
    recorded = [*external, *(v for call in tape.calls for v in call.results if v is not None)]
    changed = {value.base for call in tape.calls for value in call.writes} & external
    constants = {value for value in constants if value.memory not in written}
    tape = replace(tape, changed=[v for v in (*tape.inputs, *tape.held) if v in changed])
    addressed = {c.reads[0].memory for c in tape.calls if "as_strided" in traits(c.op).name}
    tape = _prune(_merge(_fold(tape, constants), written | addressed))
    tape = _own_outputs(tape)
    # Values refer to themselves, so their tensors would otherwise wait for the garbage collector.
    for value in {*recorded, *tape.outputs}.difference(tape.held):
        value.tensor = None
    return tape


def _fold(tape: Tape, constants: set[Value]) -> Tape:
    """Leaves the calls whose results may differ between runs.

    Scratch memory is constant only if all that is written to it is, and is written before any of
    the remaining calls reads it.
    """
    variable = {*tape.inputs, *tape.held} - constants
    while True:
        varying, calls, read, count = set(variable), [], set[Value](), len(variable)
        for call in tape.calls:
            inputs = () if traits(call.op).name in SHAPED_LIKE else call.reads
            results = [value.base for value in call.results if value is not None]
            targets = [value.base for value in call.writes]
            if (
                call.random
                or not varying.isdisjoint([value.base for value in inputs])
                or not variable.isdisjoint(results)
                or not read.isdisjoint(targets)
            ):
                calls.append(call)
                read.update([value.base for value in call.reads])
                variable.update([base for base in targets if base not in varying])
                varying.update(results, targets)
        if len(variable) == count:
            break
    return replace(
        tape,
        live=set(tape.held) - constants,
        calls=calls,
        guards=[(value, seen) for value, seen in tape.guards if value.base in varying],
        sizes=[value for value in tape.sizes if value.base in varying],
        frozen=[(v.tensor, version(v.tensor)) for v in constants if not v.tensor.is_inference()],
    )


def _merge(tape: Tape, pinned: set[int]) -> Tape:
    """Uses one value for equal views, and outside ``pinned`` memory for equal calls and copies."""
    same: dict[Value, Value] = {}
    views: dict[Hashable, Value] = {(v, v.layout): v for v in (*tape.inputs, *tape.held)}
    seen: dict[Hashable, Call] = {}

    def rename(argument: Any) -> Any:
        if type(argument) is Value:
            return same.get(argument, argument)
        return [rename(x) for x in argument] if type(argument) is list else argument

    calls = []
    for call in tape.calls:
        results = [value for value in call.results if value is not None]
        if results and not call.writes and all(value.base is not value for value in results):
            for value in results:
                value.base = rename(value.base).base
                value.memory = value.base.memory
            known = [views.setdefault((value.base, value.layout), value) for value in results]
            same.update(zip(results, known, strict=True))
            if not any(a is b for a, b in zip(results, known, strict=True)):
                continue
        if not same.keys().isdisjoint(call.reads):
            call.args, call.reads = tuple(rename(list(call.args))), rename(call.reads)
            call.kwargs = {name: rename(x) for name, x in call.kwargs.items()}
            call.writes = rename(call.writes)
        fresh = [value for value in results if value.base is value]
        if (
            fresh
            and not call.random
            and pinned.isdisjoint([v.memory for v in call.reads + results])
        ):
            if _is_identity(call):
                same[results[0]] = call.reads[0]
                continue
            first = seen.setdefault((call.op, _key(call.args), _key(call.kwargs.items())), call)
            if first is not call:
                same.update(zip(results, filter(None, first.results), strict=True))
                continue
        views.update({(value, value.layout): value for value in fresh})
        calls.append(call)
    guards = {rename(value): expected for value, expected in tape.guards}
    outputs, sizes = rename(tape.outputs), rename(tape.sizes)
    return replace(tape, calls=calls, outputs=outputs, guards=list(guards.items()), sizes=sizes)


def _is_identity(call: Call) -> bool:
    by_one = call.op in _BY_ONE and type(call.args[1]) is not Value and call.args[1] == 1
    if not (by_one or traits(call.op).name in _COPIES):
        return False
    source, result = call.reads[0], call.results[0]
    return result is not None and (source.layout, source.device) == (result.layout, result.device)


def _key(arguments: Iterable[Any]) -> Hashable:
    """Tells 1 from 1.0, and 0.0 from -0.0."""
    return tuple(
        [
            x if type(x) is Value else _key(x) if type(x) in (list, tuple) else repr(x)
            for x in arguments
        ]
    )


def _prune(tape: Tape) -> Tape:
    """Keeps what leads to a result, a change of state or a random number, and what that holds."""
    needed = dict.fromkeys([*tape.returned, *tape.sizes, *tape.changed])
    memories = {value.memory for value in needed}
    calls = []
    for call in reversed(tape.calls):
        if (
            call.random
            or not needed.keys().isdisjoint(call.results)
            or not memories.isdisjoint([value.memory for value in call.writes])
        ):
            calls.append(call)
            needed.update(dict.fromkeys(call.reads))
            memories.update([value.memory for value in call.reads])
    made = {*tape.inputs, *(value for call in calls for value in call.results)}
    return replace(tape, calls=calls[::-1], held=[value for value in needed if value not in made])


def _own_outputs(tape: Tape) -> Tape:
    """Copies each output that shares memory with another, or with what outlives the replay."""
    taken = {value.memory for value in (*tape.inputs, *tape.held)}
    outputs, calls = [], list(tape.calls)
    for value in tape.outputs:
        if value.memory in taken:
            example = value.tensor.detach().clone()
            source, value = value, Value(example, -1 - len(calls))
            calls.append(Call(aten.clone.default, (source,), {}, [source], results=[value]))
        taken.add(value.memory)
        outputs.append(value)
    return replace(tape, calls=calls, outputs=outputs)

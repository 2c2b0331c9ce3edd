"""SVRG (Johnson and Zhang, 2013) for the minibatch noise in the gradient at the global latents.

Let g(θ) be the gradient of a batch's scaled log density, and G(θ) its mean over the batches. One
sweep over the data gives G at a *reference point* θ₀. The estimate at a draw θ is then

    g(θ) - w (g(θ₀) - G(θ₀)),

whose noise shrinks with the distance from θ₀. Both θ₀ and the weight w come from earlier steps, so
the correction has mean zero. The sweep also keeps each row's density. A step that finds other
densities at θ₀, because the data or the model have changed, drops the reference, and so does one
whose arguments are not the sweep's.

`fit` has the same correction in `program.model.tall`, and they share only that formula. It needs a
smooth density on a fixed batch, with values too. Here each step has a new batch, and the user's own
run of the program gives g(θ).
"""

import zlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..estimators.surrogate import Memory, State
from ..estimators.weights import control_weight
from ..jit.trees import flatten
from ..private import version
from ..program.guide.minibatches import FixedModel, batches_per_call
from ..program.guide.tracing import Program
from .controls import Controls
from .runs import Run

__all__ = ["ArgumentWatch", "apply_svrg", "svrg_is_on", "update_reference"]

_REFERENCE = "anchor"  # the name under which saved states hold the reference point
_FEWEST_STEPS = 5  # between sweeps, since even the smallest costs as much as a run or two
_MOST_NOISE_LEFT = 0.5  # the run at the reference doubles a step, so it must halve the variance
_NOISE_GROWTH = 4  # how many times the noise must have grown to repay a sweep out of turn
_RATE = 0.5  # at which the weight and the noise follow; a batch has many rows to measure them on


class _SweepSchedule(NamedTuple):
    """When to sweep.

    Attributes:
        age: The steps since the last sweep.
        interval: The age at which the next is due. It doubles, so useless sweeps soon cost little.
        cost: Of a sweep, in steps.
        fresh: The share of the noise that the reference left at its first step.
    """

    age: float
    interval: float
    cost: float
    fresh: float


class ArgumentWatch:
    """Drops a reference when the tensors passed to its program change, if only in one row."""

    def __init__(self) -> None:
        self._checked: list[tuple[Tensor, int]] = []
        self._against: Tensor | None = None

    def __getstate__(self) -> dict:
        return {"_checked": [], "_against": None}

    def check(self, memory: Memory, prefix: str, program: Program) -> None:
        """Reads the data only if they are other tensors than last time, or have been written to."""
        expected = memory.states.get(_key(prefix), {}).get("checksums")
        if expected is None:
            return
        now = [(x, -1 if x.is_inference() else version(x)) for x in _tensors(program)]
        same = expected is self._against and len(now) == len(self._checked)
        pairs = zip(now, self._checked, strict=True)
        if same and all(x is y and m == n >= 0 for (x, m), (y, n) in pairs):
            return
        if not torch.equal(_checksums(program), expected.cpu()):
            memory.forget([_key(prefix)])
        self._checked, self._against = now, expected


def svrg_is_on(memory: Memory, prefix: str) -> bool:
    """Whether this step is to use SVRG, for which its particles must share one batch."""
    return "on" in memory.states.get(_key(prefix), ())


def apply_svrg(runs: Sequence[Run], program: Program, nesting: float, controls: Controls) -> None:
    """Adds the control to the runs' gradient if it is on, and measures how much it would help."""
    batches = [run.minibatch for run in runs if run.minibatch is not None]
    if len(batches) < len(runs) or any(
        _form(b.values) != _form(batches[0].values) for b in batches
    ):
        return
    first, memory, prefix = batches[0], controls.memory, controls.prefix
    earlier = memory.states.get(f"{prefix}/minibatch", {})
    state = controls.drafts[f"{prefix}/minibatch"] = {"indices": first.indices[0]}
    state["size"] = torch.tensor(first.size, device="cpu")
    latest = {name: _centre([b.values[name] for b in batches]) for name in first.values}
    state.update(_entries("value", latest))

    reference = memory.states.get(_key(prefix), {})
    values = _named("value", reference)
    if (
        not reference
        or len(reference["rows"]) != first.size
        or _form(values, 0) != _form(latest, 0)
    ):
        return
    rows = torch.cat([batch.rows for batch in batches])
    stored = reference["rows"][torch.cat([batch.indices for batch in batches])].to(rows)
    weight = earlier.get("weight", rows.new_ones(()))
    if "on" in reference:
        try:
            model = FixedModel(program, nesting, values, _named("parameter", reference))
            found, gradients = model.batch(first.indices[0])
        except Exception:  # the program has changed so much that it cannot run at the reference
            return
        size = stored[0].abs()
        tolerance = torch.finfo(rows.dtype).eps ** 0.6 * (size + size.mean())
        sound = state["sound"] = ((found - stored[0]).abs() <= tolerance).all()
        for name, mean in _named("gradient", reference).items():
            control = torch.where(sound, (gradients[name] - mean) * weight, 0.0)
            for run, batch in zip(runs, batches, strict=True):
                value = batch.values[name]
                assert run.direct is not None
                run.direct = run.direct + (control * value).sum() * (run.count / len(value))

    # The weight is fitted to the rows' log densities, since their gradients are only known summed.
    rows, stored = (x - x.mean(-1, keepdim=True) for x in (rows, stored))
    best = control_weight((rows * stored).mean(), stored.square().mean(), default=1.0)
    left = ((rows - best * stored).square().mean() / rows.square().mean()).nan_to_num(1.0)
    state["weight"] = torch.minimum(best, weight.lerp(best, _RATE))
    state["left"] = earlier.get("left", left).lerp(left, _RATE)


def update_reference(
    memory: Memory, prefix: str, program: Program, nesting: float, batches: int
) -> None:
    """After a step, switches SVRG on or off, and moves its reference to the draws when due.

    ``batches`` is how many the particles would see without it, and so average over.
    """
    state = memory.states.get(f"{prefix}/minibatch")
    if state is None or "tended" in state:
        return
    size, indices = int(state["size"]), state["indices"]
    reference = dict(memory.states.get(_key(prefix), {}))
    if known := memory.states.get(f"{prefix}/schedule"):
        schedule = _SweepSchedule(*known["counts"].tolist())
    else:
        cost = max(size / len(indices) / batches_per_call(len(indices)), _FEWEST_STEPS)
        schedule = _SweepSchedule(0, cost, cost, 1)

    if "left" not in state or not state.get("sound", True):
        reference.clear()
    left = state["left"].item() if reference else 1.0
    schedule = schedule._replace(
        age=schedule.age + 1, fresh=schedule.fresh if schedule.age else left
    )
    helps = left < _MOST_NOISE_LEFT / batches
    is_stale = reference and left > _NOISE_GROWTH * schedule.fresh and schedule.age >= schedule.cost
    state = {**state, "tended": state["size"]}
    if is_stale or schedule.age >= schedule.interval:
        reference, mapped = _sweep(program, nesting, state)
        cost = schedule.cost if mapped else size / len(indices)
        schedule = _SweepSchedule(0, max(schedule.interval * (1 if is_stale else 2), cost), cost, 1)
        state = {name: x for name, x in state.items() if name not in ("weight", "left")}
    reference.pop("on", None)
    if helps and reference:
        reference["on"] = state["size"]
    counts = {"counts": torch.tensor(schedule, dtype=torch.float32, device="cpu")}
    states = {"minibatch": state, _REFERENCE: reference, "schedule": counts}
    memory.store({f"{prefix}/{name}": x for name, x in states.items()})


def _key(prefix: str) -> str:
    return f"{prefix}/{_REFERENCE}"


def _sweep(program: Program, nesting: float, state: State) -> tuple[State, bool]:
    values, parameters = _named("value", state), dict[str, Tensor]()
    try:
        model = FixedModel(program, nesting, values, parameters)
        rows, gradients, mapped = model.sweep(int(state["size"]), state["indices"])
    except Exception:  # a bad row raises its own error when a step draws it
        return {}, True
    reference = {"rows": rows, **_entries("value", values), **_entries("gradient", gradients)}
    finite = all(x.isfinite().all() for x in reference.values())
    reference |= {"checksums": _checksums(program), **_entries("parameter", parameters)}
    return (reference if finite else {}), mapped


def _tensors(program: Program) -> list[Tensor]:
    tensors: list[Tensor] = []
    flatten((program.args, program.kwargs), tensors)
    return [tensor for tensor in tensors if tensor.layout is torch.strided]


def _checksums(program: Program) -> Tensor:
    arrays = (x.detach().cpu().contiguous().view(-1).view(torch.uint8) for x in _tensors(program))
    return torch.tensor(
        [zlib.crc32(x.numpy().data) for x in arrays], dtype=torch.long, device="cpu"
    )


def _centre(parts: Sequence[Tensor]) -> Tensor:
    """The mean of the particles' values, or the first one's if they are discrete."""
    values = parts[0] if len(parts) == 1 else torch.cat(list(parts))
    return values.detach().mean(0) if values.requires_grad else values[0].clone()


def _form(values: Mapping[str, Tensor], first_dim: int = 1) -> dict[str, tuple]:
    return {name: (x.shape[first_dim:], x.dtype, x.device) for name, x in values.items()}


def _entries(kind: str, tensors: Mapping[str, Tensor]) -> State:
    """Tensors as entries of a state, whose names can have no full stop."""
    return {f"{kind} {name.replace('.', '·')}": tensor for name, tensor in tensors.items()}


def _named(kind: str, state: State) -> dict[str, Tensor]:
    parts = {entry: entry.partition(" ") for entry in state}
    return {
        name.replace("·", "."): state[x] for x, (head, _, name) in parts.items() if head == kind
    }

"""The cost of a step and the variance of its gradient, for vae.py."""

from collections.abc import Callable, Sequence
from functools import partial
from statistics import fmean, median

import harness
import torch
from vae_methods import (
    DEFAULT,
    DOUBLE,
    GUMBEL,
    JIT,
    LONG,
    ORDINARY,
    PLAIN,
    TRACE,
    TRACE_CV,
    TRAPEZOID,
    WEIGHTED_DEFAULT,
    WEIGHTED_PLAIN,
)
from vae_models import Digits
from vae_training import Method, Trainer

from torch_cvvb import measure_gradient

# Each row's method, the one that it is compared with, the draws of both, and any target.
COSTS = [
    (DEFAULT, PLAIN, 2, 1.2),
    (DEFAULT, ORDINARY, 2, None),
    (DOUBLE, PLAIN, 2, None),
    (TRACE_CV, TRACE, 2, 1.1),
    (JIT, DEFAULT, 2, 1.2),
    (JIT, DEFAULT, 4, 1.2),
    (TRAPEZOID, GUMBEL, 1, None),
    (WEIGHTED_DEFAULT, WEIGHTED_PLAIN, 4, None),
]
WARM_UP, TURNS, TURN = 14, 30, 4
STOPS, BATCHES, REPEATS = 5, 5, 4


def step_costs(digits: Digits, names: Sequence[str], clock: Callable[[], float]) -> dict[str, bool]:
    """Prints each pair's ratio on each model. Returns the targets."""
    rows, targets = [], {}
    for ours, theirs, draws, limit in COSTS:
        cells = []
        for name in names:
            if ours is WEIGHTED_DEFAULT and name == "two-layer":
                cells.append("")
                continue
            ratio, seconds = _cost_ratio(digits, name, (ours, theirs), draws, clock)
            cells.append(f"{ratio:.2f} (of {1000 * seconds:.1f} ms)")
            if limit is not None:
                claim = f"{name}: a step of {ours.name} costs at most {limit} of {theirs.name}'s"
                targets[f"{claim} ({ratio:.2f})"] = ratio <= limit
        rows.append([ours.name, theirs.name, draws, *cells])
    print("\n### The cost of a step")
    harness.print_table(["method", "against", "draws", *names], rows)
    return targets


def _cost_ratio(
    digits: Digits, name: str, pair: Sequence[Method], draws: int, clock: Callable[[], float]
) -> tuple[float, float]:
    """The median ratio over the turns, and the second method's step. Batches are not timed."""
    x, rate = next(digits.batches(1)), 0.001
    options = [{"exact_kl": True} if method is GUMBEL else {} for method in pair]
    trainers = [
        Trainer(digits.autoencoder(name, 1), method, {"draws": draws} | extra)
        for method, extra in zip(pair, options, strict=True)
    ]

    def turn(trainer: Trainer, steps: int) -> float:
        start = clock()
        for _ in range(steps):
            trainer.step(x, rate)
        return (clock() - start) / steps

    for trainer in trainers:
        turn(trainer, WARM_UP)
    times = [[turn(trainer, TURN) for trainer in trainers] for _ in range(TURNS)]
    return median(a / b for a, b in times), median(b for _, b in times)


def variances(digits: Digits, name: str, steps: int) -> tuple[list[int], dict[str, list[float]]]:
    """Along a run that the default trains: the stops, and each method's variance at them.

    A method has its fewest draws. Its variance is measured within each of a few batches, so only
    the draws' noise counts.
    """
    vae, batches = digits.autoencoder(name, 1), digits.batches(1)
    trainer, interval = Trainer(vae, DEFAULT, {"draws": 2}), max(steps // STOPS, 1)
    backwards = {
        method.name: method.backward(vae, setting | {"draws": method.fewest_draws})
        for method, setting in LONG
    }

    def variance(backward: Callable, x: torch.Tensor) -> float:
        found = measure_gradient(partial(backward, x), vae.encoder, REPEATS)
        vae.zero_grad()  # of the decoder
        return found.variance / len(x) ** 2

    lines: dict[str, list[float]] = {label: [] for label in backwards}
    for _ in range(STOPS):
        for _ in range(interval):
            trainer.step(next(batches), 0.004)
        xs = [next(batches) for _ in range(BATCHES)]
        for label, backward in backwards.items():
            lines[label].append(fmean(variance(backward, x) for x in xs))
    return [interval * (stop + 1) for stop in range(STOPS)], lines

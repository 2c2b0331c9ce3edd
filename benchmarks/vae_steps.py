"""The cost of a step and the variance of its gradient, for vae.py."""

from collections.abc import Callable, Sequence
from statistics import fmean, median

import harness
import torch
from torch.nn.utils import parameters_to_vector
from vae_methods import (
    DEFAULT,
    DOUBLE,
    GUMBEL,
    LONG,
    ORDINARY,
    PLAIN,
    TRACE,
    TRACE_CV,
    TRAPEZOID,
)
from vae_models import Digits
from vae_training import Method, Trainer

# Each row's method, the one that it is compared with, the draws of both, and any target.
COSTS = [
    (DEFAULT, PLAIN, 2, 1.2),
    (DEFAULT, ORDINARY, 2, None),
    (DOUBLE, PLAIN, 2, None),
    (TRACE_CV, TRACE, 2, 1.1),
    (TRAPEZOID, GUMBEL, 1, None),
]
WARM_UP, TURNS, TURN = 10, 30, 4
STOPS, BATCHES = 5, 10


def step_costs(digits: Digits, names: Sequence[str], clock: Callable[[], float]) -> dict[str, bool]:
    """Prints each pair's ratio on each model. Returns the targets."""
    rows, targets = [], {}
    for ours, theirs, draws, limit in COSTS:
        cells = []
        for name in names:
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

    A method has its fewest draws. Its variance is half the squared difference between two
    gradients of one batch, so only the draws' noise counts.
    """
    vae, batches = digits.autoencoder(name, 1), digits.batches(1)
    trainer, interval = Trainer(vae, DEFAULT, {"draws": 2}), max(steps // STOPS, 1)
    backwards = {
        method.name: method.backward(vae, setting | {"draws": method.fewest_draws})
        for method, setting in LONG
    }

    def gradient(backward: Callable, x: torch.Tensor) -> torch.Tensor:
        backward(x)
        result = parameters_to_vector(p.grad for p in vae.encoder.parameters()) / len(x)
        vae.zero_grad()
        return result

    lines: dict[str, list[float]] = {label: [] for label in backwards}
    for _ in range(STOPS):
        for _ in range(interval):
            trainer.step(next(batches), 0.004)
        xs = [next(batches) for _ in range(BATCHES)]
        for label, backward in backwards.items():
            changes = [gradient(backward, x) - gradient(backward, x) for x in xs]
            lines[label].append(fmean(change.square().sum().item() for change in changes) / 2)
    return [interval * (stop + 1) for stop in range(STOPS)], lines

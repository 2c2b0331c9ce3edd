"""`fit` on a centred random walk with unknown scales, against the Kalman filter. POSIX."""

import argparse
import multiprocessing
import warnings
from typing import Any, NamedTuple

import harness
import pyro
import pyro.distributions as dist
import torch
from harness import Model, peak_gigabytes, timed
from posteriordb import ARRIVED, Reference, errors
from torch import Tensor

import torch_cvvb as cvvb

SHORT, STEP, NOISE = 450, 0.3, 1.0
SLACK = 1.5  # on a ratio of two times, each of which includes a random number of stages


class Result(NamedTuple):
    family: str
    seconds: float
    gigabytes: float
    errors: tuple[float, float]
    reliable: bool


def simulate(length: int) -> Tensor:
    torch.manual_seed(0)
    return STEP * torch.randn(length).cumsum(0) + NOISE * torch.randn(length)


def random_walk(y: Tensor) -> Model:
    def model() -> None:
        step, noise = pyro.sample("scales", dist.HalfNormal(1.0).expand([2]).to_event(1))
        level = pyro.sample("level", dist.Normal(0.0, 1.0).expand(y.shape).to_event(1).mask(False))
        changes = level.diff(prepend=torch.zeros(1))
        pyro.factor("steps", dist.Normal(0.0, step).log_prob(changes).sum())
        pyro.sample("y", dist.Normal(level, noise).to_event(1), obs=y)

    return model


def smoothed(y: Tensor) -> Reference:
    """The exact moments, by the Kalman smoother on a grid of the two log scales."""
    offsets = torch.linspace(-1, 1, 31, dtype=torch.float64) / len(y) ** 0.5
    scales = torch.cartesian_prod(STEP * (18 * offsets).exp(), NOISE * (6 * offsets).exp())
    step, noise = scales.square().T
    log_p, mean, variance = (scales.log() - scales**2 / 2).sum(1), 0 * step, 0 * step
    filtered = []
    for value in y.tolist():
        total = variance + step + noise
        log_p = log_p - 0.5 * (total.log() + (value - mean) ** 2 / total)
        gain = 1 - noise / total
        mean, variance = mean + gain * (value - mean), gain * noise
        filtered.append((mean, variance))
    weights, first, second = log_p.softmax(0), [], []
    for time, (own_mean, own_variance) in enumerate(reversed(filtered)):
        gain = own_variance / (own_variance + step) * (time > 0)
        mean = own_mean + gain * (mean - own_mean)
        variance = own_variance + gain**2 * (variance - own_variance - step)
        first.append(weights @ mean)
        second.append(weights @ (mean**2 + variance))
    moments = {
        "scales": (weights @ scales, weights @ scales**2),
        "level": (torch.stack(first[::-1]), torch.stack(second[::-1])),
    }
    return {name: (one, (two - one**2).sqrt()) for name, (one, two) in moments.items()}


def run(length: int, family: str, seed: int) -> Result:
    """In a process of its own, after a short fit that loads what every fit needs."""
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    options: dict[str, Any] = {"seed": seed, "progress": False}
    cvvb.fit(random_walk(simulate(20)), **options)
    y, before = simulate(length), peak_gigabytes()
    posterior, seconds = timed(cvvb.fit, random_walk(y), family=family, **options)
    own = peak_gigabytes() - before
    found = errors(posterior.sample(2000), smoothed(y))
    return Result(posterior.family, seconds, own, found, posterior.reliable)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--length", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    runs = [
        (SHORT, "full_rank"),
        *((n, "auto") for n in (SHORT, options.length // 4, options.length)),
    ]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        dense, short, quarter, whole = results = [pool.apply(run, (*r, options.seed)) for r in runs]
    harness.print_table(
        ["steps", "asked for", "family", "time", "memory of the fit", "errors", "reliable"],
        (
            [f"{length:,}", asked, r.family, f"{r.seconds:.1f} s", f"{r.gigabytes:.2f} GB"]
            + [harness.pair(r.errors), r.reliable]
            for (length, asked), r in zip(runs, results, strict=True)
        ),
    )
    linear = 4 * SLACK
    harness.report(
        {
            f"{SHORT} steps take no longer than full_rank": short.seconds <= dense.seconds,
            f"four times the steps cost at most {linear:g} times the time": whole.seconds
            <= linear * quarter.seconds,
            f"four times the steps cost at most {linear:g} times the memory": whole.gigabytes
            <= linear * quarter.gigabytes,
            "every default fit arrives": all(max(r.errors) < ARRIVED for r in results[1:]),
        }
    )


if __name__ == "__main__":
    main()

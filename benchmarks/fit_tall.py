"""`fit` on a subsampled logistic regression of many rows, against Newton's method. POSIX."""

import argparse
import multiprocessing
import statistics
import warnings
from typing import NamedTuple

import harness
import posteriordb
import pyro
import pyro.distributions as dist
import torch
from harness import timed
from torch import Tensor

import torch_cvvb as cvvb

COEFFICIENTS, BATCH, PRIOR_SCALE, SEEDS = 20, 1000, 2.5, 5
SLICE = 50_000  # rows at a time, in making the data and in Newton's method


class Result(NamedTuple):
    """Seconds are medians over the seeds, and errors the worst."""

    newton: float
    fit: float
    errors: tuple[float, float]
    reliable: int
    data_megabytes: float
    fit_megabytes: float
    sampling: float
    runs_in_sampling: int


def simulate(rows: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Correlated features, made a slice at a time so that the peak of memory is the data's."""
    torch.manual_seed(0)
    truth = torch.randn(COEFFICIENTS, dtype=dtype) / 2
    features, outcome = torch.empty(rows, COEFFICIENTS, dtype=dtype), torch.empty(rows, dtype=dtype)
    for x, y in zip(features.split(SLICE), outcome.split(SLICE), strict=True):
        x.normal_().add_(0.5 * torch.randn(len(x), 1, dtype=dtype))[:, 0] = 1
        y.bernoulli_((x @ truth).sigmoid())
    return features, outcome


def newton(features: Tensor, outcome: Tensor) -> tuple[Tensor, Tensor]:
    """The mode and Laplace's sds, from float64 data. It stops within a tenth of an sd."""
    beta = torch.zeros(COEFFICIENTS, dtype=torch.float64)
    while True:
        gradient, hessian = -beta / PRIOR_SCALE**2, torch.eye(len(beta)).to(beta) / PRIOR_SCALE**2
        for x, y in zip(features.split(SLICE), outcome.split(SLICE), strict=True):
            p = (x @ beta).sigmoid()
            gradient += (y - p) @ x
            hessian += (x.T * (p * (1 - p))) @ x
        step = torch.linalg.solve(hessian, gradient)
        beta = beta + step
        if step @ gradient < 0.01:
            return beta, hessian.inverse().diagonal().sqrt()


def measure(rows: int, dtype: torch.dtype) -> Result:
    """Runs in a process of its own, for the sake of its memory."""
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.set_default_dtype(dtype)
    runs = 0

    def model(features: Tensor, outcome: Tensor) -> None:
        nonlocal runs
        runs += 1
        beta = pyro.sample("beta", dist.Normal(0.0, PRIOR_SCALE).expand([COEFFICIENTS]).to_event(1))
        with pyro.plate("rows", len(outcome), subsample_size=BATCH) as batch:
            pyro.sample("y", dist.Bernoulli(logits=features[batch] @ beta), obs=outcome[batch])

    data = simulate(rows, dtype)
    before = harness.peak_gigabytes()
    fits = [timed(cvvb.fit, model, *data, seed=seed, progress=False) for seed in range(SEEDS)]
    growth, runs = harness.peak_gigabytes() - before, 0
    _, sampling = timed(fits[0][0].sample, 1000)
    runs_in_sampling = runs
    wide = [x.double() for x in data]
    solves = [timed(newton, *wide) for _ in range(3)]
    reference = {"beta": solves[0][0]}
    errors = [posteriordb.errors(posterior.sample(10_000), reference) for posterior, _ in fits]
    return Result(
        statistics.median(seconds for _, seconds in solves),
        statistics.median(seconds for _, seconds in fits),
        tuple(map(max, zip(*errors, strict=True))),
        sum(posterior.reliable for posterior, _ in fits),
        sum(x.nbytes for x in data) / 1e6,
        1e3 * growth,
        sampling,
        runs_in_sampling,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--rows", type=int, default=1_000_000, help="it also runs ten times as many"
    )
    rows = parser.parse_args().rows
    cases = [(rows, torch.float64), (rows, torch.float32), (10 * rows, torch.float32)]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        double, single, large = results = [pool.apply(measure, case) for case in cases]
    header = ["rows", "data", "Newton", "`fit`", "`fit` / Newton", "errors", "reliable"]
    harness.print_table(
        [*header, "memory beyond the data", "`sample(1000)`"],
        (
            [
                f"{size:,}",
                f"{str(dtype).removeprefix('torch.')}, {r.data_megabytes:,.0f} MB",
                f"{r.newton:.2f} s",
                f"{r.fit:.2f} s",
                f"{r.fit / r.newton:.2f}×",
                harness.pair(r.errors),
                f"{r.reliable} of {SEEDS}",
                f"{r.fit_megabytes:.0f} MB",
                f"{1e3 * r.sampling:.1f} ms",
            ]
            for (size, dtype), r in zip(cases, results, strict=True)
        ),
    )
    harness.report(
        {
            "at most 3× Newton's time": all(r.fit <= 3 * r.newton for r in (double, single)),
            "within 0.25 sd": all(max(r.errors) < posteriordb.ARRIVED for r in results),
            "reliable": all(r.reliable == SEEDS for r in results),
            "ten times the rows cost at most ten times the time": large.fit <= 10 * single.fit,
            "ten times the rows cost at most 20 MB more beyond the data": large.fit_megabytes
            <= single.fit_megabytes + 20,
            "sample runs no model": not any(r.runs_in_sampling for r in results),
        }
    )


if __name__ == "__main__":
    main()

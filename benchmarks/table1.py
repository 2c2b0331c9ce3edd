"""Table 1 of Salimans and Knowles: the mean squared error of each estimator on a logistic term.

q is N(μ, σ²) and log p(x) = x - log(1 + eˣ). Gradients of the KL divergence are taken with respect
to (μ/σ², 1/σ²), and the squared error is summed over both, against Gauss-Hermite quadrature.
Prints a Markdown table, and exits with status 1 if a target is missed.
"""

import argparse
import sys
import time
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Normal
from torch.nn.functional import logsigmoid

import torch_cvvb as cvvb
from torch_cvvb import estimators as est

SETTINGS = [(0.0, 2.0), (-2.0, 2.0), (2.0, 2.0), (0.0, 4.0)]
NUM_SAMPLES = 50
CHUNK = 2000  # Repeats in one call: few enough to stay in the cache.
REGRESSION_CV = (0.0066, 0.0233, 0.0234, 0.1147)


class Row(NamedTuple):
    """An estimator, the paper's errors, and the range allowed for ours divided by those."""

    estimator: est.Estimator
    paper: tuple[float, ...]
    low: float = 0.9
    high: float = 1.1
    judged: tuple[int, ...] = (0, 1, 2, 3)  # The settings that the range applies to.


ROWS = [
    Row(est.Simple(), (0.5194, 0.4242, 2.2606, 1.9734)),
    Row(est.Covariance(), (0.3238, 0.3524, 0.8273, 1.3296)),
    Row(est.IdealCV(holdout="split"), (0.0060, 0.0172, 0.0179, 0.0978), low=0),
    Row(est.RegressionCV(holdout="split"), REGRESSION_CV),
    Row(est.IdealCV(pathwise=True, holdout="split"), (0.0010, 0.0023, 0.0023, 0.0136)),
    Row(est.ScoreCV(holdout="split"), (0.6133, 0.6764, 1.2663, 3.0090)),
    # The two cells with μ = ±2 are not reproduced: see docs/estimators.md.
    Row(est.DeltaCV(holdout="split"), (0.0252, 0.0111, 0.0240, 0.4968), judged=(0, 3)),
    Row(est.Pathwise(), (0.0472, 0.0888, 0.1930, 0.1499)),
    Row(est.Regression(), (0.0009, 0.0062, 0.0062, 0.0180)),
    Row(est.Regression(pathwise=True), (0.0006, 0.0032, 0.0032, 0.0101)),
    # The default is not in the paper. It is held against the paper's 'regression' row.
    Row(est.RegressionCV(), REGRESSION_CV, low=0, high=0.55),
]


def normal(natural: Tensor) -> Normal:
    """The Gaussian with parameters (μ/σ², 1/σ²) along the last dimension."""
    return Normal(natural[..., 0] / natural[..., 1], natural[..., 1].rsqrt())


def true_gradient(natural: Tensor) -> Tensor:
    """The gradient of the KL divergence, by Gauss-Hermite quadrature."""
    nodes, weights = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(100))
    natural = natural.detach().requires_grad_()
    q = normal(natural)
    divergence = -q.entropy() - logsigmoid(q.loc + q.scale * nodes) @ weights / weights.sum()
    return torch.autograd.grad(divergence, natural)[0]


def errors(estimator: est.Estimator, mean: float, variance: float, repeats: int) -> Tensor:
    """The error of the estimated gradient in each repeat, `(repeats, 2)`."""
    natural = torch.tensor([mean / variance, 1 / variance], dtype=torch.float64)
    gradients = []
    for chunk in natural.expand(repeats, 2).split(CHUNK):
        chunk = chunk.clone().requires_grad_()
        cvvb.kl(normal(chunk), logsigmoid, estimator, NUM_SAMPLES).sum().backward()
        gradients.append(chunk.grad)
    return torch.cat(gradients) - true_gradient(natural)


def table(repeats: int) -> tuple[str, bool]:
    """The table in Markdown, with the paper's figures in brackets, and whether all targets hold."""
    settings = " | ".join(f"μ={mean:g}, σ²={variance:g}" for mean, variance in SETTINGS)
    lines = [f"| estimator | {settings} | ours / paper | target | holds |", "|---" * 8 + "|"]
    all_hold = True
    for row in ROWS:
        ours = [errors(row.estimator, *at, repeats).square().sum(-1).mean() for at in SETTINGS]
        ratios = torch.stack(ours) / torch.tensor(row.paper)
        holds = all(row.low <= ratios[index] <= row.high for index in row.judged)
        all_hold &= holds
        cells = [f"`{row.estimator}`"]
        cells += [f"{a:.4f} ({b:.4f})" for a, b in zip(ours, row.paper, strict=True)]
        cells.append(f"{ratios.min():.2f} to {ratios.max():.2f}")
        target = f"{row.low} to {row.high}" if row.low else f"at most {row.high}"
        cells.append(target if len(row.judged) == len(SETTINGS) else f"{target} at μ=0 only")
        lines.append("| " + " | ".join(cells + ["yes" if holds else "no"]) + " |")
    return "\n".join(lines), all_hold


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=100_000, help="experiments in each cell")
    repeats = parser.parse_args().repeats
    torch.manual_seed(0)
    start = time.process_time()
    text, all_hold = table(repeats)
    print(text)
    print(f"\n{repeats:,} repeats a cell, in {time.process_time() - start:.0f} s of CPU time.")
    return 0 if all_hold else 1


if __name__ == "__main__":
    sys.exit(main())

"""A Gamma-Normal time series with Gamma factors, checked against an exact smoother on a grid.

    level_t ~ Gamma(shape 4, mean 0.3 + 0.7 level_(t-1)),    level_0 = 1,
    labs_t ~ Normal(level_t loadings, 0.6²)

Each simulated patient has a positive hidden level, seen at every visit through three laboratory
tests. The level sets the rate of the next Gamma and the mean of a Normal, so nothing is conjugate.
`family="factorized"` gives each level a Gamma of its own.

The script exits with status 1 unless the levels' means and standard deviations are near the exact
ones. Independent factors ignore the correlation between visits, so the standard deviations come out
a little small. `refine=False` keeps those factors' own draws, so `fit` may warn of the worst level.
"""

import argparse
import sys

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

import torch_cvvb as cvvb

SHAPE, NOISE = 4.0, 0.6
LOADINGS = torch.tensor([1.5, -1.0, 0.5])


def transition(level: Tensor) -> dist.Gamma:
    return dist.Gamma(SHAPE, SHAPE / (0.3 + 0.7 * level))


def emission(level: Tensor) -> dist.Distribution:
    return dist.Normal(level[..., None] * LOADINGS, NOISE).to_event(1)


def model(labs: Tensor) -> None:
    visits, patients, _ = labs.shape
    level = torch.ones(patients)
    with pyro.plate("patients", patients):
        for t in range(visits):
            level = pyro.sample(f"level_{t}", transition(level))
            pyro.sample(f"labs_{t}", emission(level), obs=labs[t])


def simulate(visits: int, patients: int) -> Tensor:
    pyro.set_rng_seed(0)
    levels = [torch.ones(patients)]
    for _ in range(visits):
        levels.append(transition(levels[-1]).sample())
    return emission(torch.stack(levels[1:])).sample()


def smooth(labs: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and sd of every level, by the forward-backward algorithm on a grid of levels."""
    grid = torch.linspace(0.01, 12, 600)
    step = transition(grid[:, None]).log_prob(grid).exp()  # (from, to)
    seen = emission(grid).log_prob(labs[..., None, :]).softmax(-1)  # (t, patient, grid)
    forward, backward = torch.ones_like(seen), torch.ones_like(seen)
    forward[0] = transition(torch.tensor(1.0)).log_prob(grid).exp() * seen[0]
    for t in range(1, len(labs)):
        forward[t] = normalise(forward[t - 1] @ step * seen[t])
        backward[-t - 1] = normalise((backward[-t] * seen[-t]) @ step.T)
    weights = normalise(forward * backward)
    mean = weights @ grid
    return mean, (weights @ grid**2 - mean**2).sqrt()


def normalise(weights: Tensor) -> Tensor:
    return weights / weights.sum(-1, keepdim=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="use fewer visits and patients")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    labs = simulate(4, 25) if args.quick else simulate(12, 100)

    options = {"family": "factorized", "refine": False, "seed": args.seed, "progress": False}
    posterior = cvvb.fit(model, labs, **options)
    draws = posterior.sample(2000)
    levels = torch.stack([draws[f"level_{t}"] for t in range(len(labs))], 1)
    mean, sd = smooth(labs)

    print(posterior, "\n\nThe first patient's level")
    print(f"{'visit':5}{'fit':>12}{'exact':>14}")
    for t, level in enumerate(levels[:, :, 0].T):
        print(f"{t:5}{level.mean():7.2f} ± {level.std():.2f}{mean[t, 0]:7.2f} ± {sd[t, 0]:.2f}")
    shift = ((levels.mean(0) - mean) / sd).square().mean().sqrt()
    ratio = (levels.std(0) / sd).mean()
    print(f"\nRoot mean square error of the means: {shift:.3f} sd (limit 0.1)")
    print(f"Mean ratio of fitted to exact sd: {ratio:.2f} (limits 0.88 and 1.02)")
    if not (shift < 0.1 and 0.88 < ratio < 1.02):
        sys.exit("FAILED: the fit misses the exact posterior.")
    print("Passed.")


if __name__ == "__main__":
    main()

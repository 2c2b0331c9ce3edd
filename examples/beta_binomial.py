"""An overdispersed beta-binomial, whose skewed posterior needs a mixture; checked by quadrature.

    logit m ~ Normal(-5, 3²),    log K ~ Logistic(0, 1),
    deaths_j ~ BetaBinomial(K m, K (1 - m), people_j)

m is the mean death rate of twenty simulated towns, and K says how alike their rates are. With few
deaths the posterior of log K is skewed, and a Gaussian cuts off its long tail. There are two
unknowns, so a grid gives the exact posterior. The script exits with status 1 unless the mixture is
close to it, in KL divergence and in the quantiles of log K. The Gaussian, shown beside it, is not.

Both are fitted with `refine=False`, to show the families themselves, so `fit` may warn of the
Gaussian's error. By default it would correct the draws.
"""

import argparse
import sys

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

import torch_cvvb as cvvb

LEVELS = [0.05, 0.5, 0.95]


def likelihood(logit_m: Tensor, log_k: Tensor, people: Tensor) -> dist.BetaBinomial:
    m, k = logit_m.sigmoid(), log_k.exp()
    return dist.BetaBinomial(k * m, k * (1 - m), people)


def model(people: Tensor, deaths: Tensor) -> None:
    logit_m = pyro.sample("logit_m", dist.Normal(-5.0, 3.0))
    log_k = pyro.sample("log_k", dist.Logistic(0.0, 1.0))
    with pyro.plate("towns", len(people)):
        pyro.sample("deaths", likelihood(logit_m, log_k, people), obs=deaths)


def simulate() -> tuple[Tensor, Tensor]:
    pyro.set_rng_seed(0)
    people = torch.logspace(2.3, 3.7, 20).round()
    return people, likelihood(torch.tensor(-6.8), torch.tensor(7.5), people).sample()


def quadrature(people: Tensor, deaths: Tensor, points: int) -> tuple[float, Tensor]:
    """The log evidence and the quantiles of log K, by the midpoint rule."""
    logit_m, log_k = torch.linspace(-10, 0, points), torch.linspace(-2, 22, points)
    log_joint = (  # (logit_m, log_k)
        dist.Normal(-5.0, 3.0).log_prob(logit_m)[:, None]
        + dist.Logistic(0.0, 1.0).log_prob(log_k)
        + likelihood(logit_m[:, None, None], log_k[:, None], people).log_prob(deaths).sum(-1)
    )
    cell = logit_m.diff()[0] * log_k.diff()[0]
    cdf = log_joint.logsumexp(0).softmax(0).cumsum(0)
    quantiles = log_k[torch.searchsorted(cdf, torch.tensor(LEVELS))]
    return (log_joint.logsumexp((0, 1)) + cell.log()).item(), quantiles


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="use a coarser grid")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    # The likelihood is a difference of log-gamma functions of K, which float32 loses in the tail.
    torch.set_default_dtype(torch.float64)
    people, deaths = simulate()
    log_evidence, exact = quadrature(people, deaths, 300 if args.quick else 600)

    rows = {"quadrature": (0.0, exact)}
    for family in ("full_rank", "mixture"):
        options = {"family": family, "refine": False, "seed": args.seed, "progress": False}
        posterior = cvvb.fit(model, people, deaths, **options)
        print(posterior)
        quantiles = posterior.sample(20_000)["log_k"].quantile(torch.tensor(LEVELS))
        rows[family] = (log_evidence - posterior.elbo, quantiles)

    print(f"\n{'':12}{'KL':>6}   log K at 5%, 50%, 95%")
    for name, (kl, quantiles) in rows.items():
        print(f"{name:12}{kl:6.3f}  ", *(f"{value:6.2f}" for value in quantiles))
    kl, quantiles = rows["mixture"]
    error = (quantiles - exact).abs().max().item()
    print(f"\nKL divergence of the mixture: {kl:.3f} (limit 0.04)")
    print(f"Largest error of its quantiles: {error:.2f} (limit 0.25)")
    if not (abs(kl) < 0.04 and error < 0.25):
        sys.exit("FAILED: the mixture misses the exact posterior.")
    print("Passed.")


if __name__ == "__main__":
    main()

"""Logistic and probit regression on scikit-learn's breast cancer data, checked against NUTS.

    w ~ Normal(0, 2.5²),    benign_i ~ Bernoulli(link(x_i · w))

The link is the logistic function or the normal distribution function, and x_i holds a one and four
standardised measurements of a tumour. `fit` picks a full-rank Gaussian. The script exits with
status 1 unless its means and standard deviations are those of NUTS, within what the length of the
chain allows.
"""

import argparse
import sys
import time

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS
from sklearn.datasets import load_breast_cancer
from torch import Tensor

import torch_cvvb as cvvb

FEATURES = ["mean radius", "mean texture", "mean smoothness", "mean symmetry"]


def model(x: Tensor, benign: Tensor, link: str) -> None:
    w = pyro.sample("w", dist.Normal(0.0, 2.5).expand([x.shape[1]]).to_event(1))
    logits = x @ w
    if link == "probit":  # the log odds of Φ, which stay finite where Φ itself rounds to 0 or 1
        logits = torch.special.log_ndtr(logits) - torch.special.log_ndtr(-logits)
    with pyro.plate("tumours", len(x)):
        pyro.sample("benign", dist.Bernoulli(logits=logits), obs=benign)


def load_data() -> tuple[Tensor, Tensor]:
    data = load_breast_cancer()
    columns = [list(data.feature_names).index(name) for name in FEATURES]
    x = torch.tensor(data.data[:, columns]).float()
    x = (x - x.mean(0)) / x.std(0)
    return torch.cat([torch.ones(len(x), 1), x], 1), torch.tensor(data.target).float()


def agrees_with_nuts(link: str, num_draws: int, seed: int) -> bool:
    x, benign = load_data()
    start = time.perf_counter()
    posterior = cvvb.fit(model, x, benign, link, seed=seed, progress=False)
    w = posterior.sample(10_000)["w"]
    fitted = time.perf_counter()

    pyro.set_rng_seed(seed)
    chain = MCMC(NUTS(model), num_draws, warmup_steps=num_draws // 3, disable_progbar=True)
    chain.run(x, benign, link)
    reference = chain.get_samples()["w"]

    print(f"{link}: fit {fitted - start:.1f} s, NUTS {time.perf_counter() - fitted:.1f} s")
    print(f"{'':16}{'fit':>14}{'NUTS':>16}")
    for name, ours, theirs in zip(["intercept", *FEATURES], w.T, reference.T, strict=True):
        print(f"{name:16}", *(f"{v.mean():8.2f} ± {v.std():.2f}" for v in (ours, theirs)))

    # About four Monte Carlo standard errors, if half of the chain's draws are effective.
    tolerance = 4 / (num_draws / 2) ** 0.5
    shift = ((w.mean(0) - reference.mean(0)) / reference.std(0)).abs().max().item()
    stretch = (w.std(0) / reference.std(0)).log().abs().max().item()
    print(f"Largest error of a mean: {shift:.2f} sd (limit {tolerance:.2f})")
    print(f"Largest error of a log sd: {stretch:.2f} (limit {0.7 * tolerance:.2f})\n")
    return shift < tolerance and stretch < 0.7 * tolerance


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="run a shorter chain")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    num_draws = 200 if args.quick else 1000
    results = [agrees_with_nuts(link, num_draws, args.seed) for link in ("logistic", "probit")]
    if not all(results):
        sys.exit("FAILED: the fit and NUTS disagree.")
    print("Passed.")


if __name__ == "__main__":
    main()

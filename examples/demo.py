"""Bayesian logistic regression on the breast cancer data, with NaturalSVI in place of SVI.

Fits a full-rank Gaussian guide, prints the posterior, and then times NaturalSVI and Pyro's SVI
until each has an ELBO within a nat of the answer's.
"""

import argparse
import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, JitTrace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal
from sklearn.datasets import load_breast_cancer
from torch import Tensor
from tqdm import tqdm

from torch_cvvb import NaturalSVI, TraceCV_ELBO

RATES = (0.01, 0.03, 0.1)
Data = tuple[Tensor, Tensor]


def model(features: Tensor, benign: Tensor) -> None:
    intercept = pyro.sample("intercept", dist.Normal(0.0, 1.0))
    weights = pyro.sample("weights", dist.Normal(0.0, 1.0).expand([features.shape[1]]).to_event(1))
    with pyro.plate("tumours", len(features)):
        pyro.sample("benign", dist.Bernoulli(logits=features @ weights + intercept), obs=benign)


def fit(data: Data) -> AutoMultivariateNormal:
    guide = AutoMultivariateNormal(model)
    svi = NaturalSVI(model, guide)
    with tqdm(desc="Fitting", unit=" steps") as progress:
        while not svi.converged:
            progress.set_postfix(elbo=f"{-svi.step(*data):.1f}", refresh=False)
            progress.update()
    return guide


def print_posterior(guide: AutoMultivariateNormal, names: Sequence[str], data: Data) -> None:
    posterior = guide.get_posterior()
    means, sds, names = posterior.mean.detach(), posterior.stddev.detach(), ["intercept", *names]
    print(f"\n{'Posterior (the 10 clearest of 31 coefficients)':48}{'mean':>7}{'sd':>7}")
    for i in (means / sds).abs().argsort(descending=True)[:10]:
        print(f"{names[i]:48}{means[i]:7.2f}{sds[i]:7.2f}")
    features, benign = data
    correct = (features @ means[1:] + means[0] > 0) == benign.bool()
    print(f"The mean classifies {correct.sum()} of the {len(benign)} tumours correctly.")


def elbo_of(guide: AutoMultivariateNormal, data: Data) -> float:
    """The ELBO on the same 1,000 draws of noise, whatever the guide."""
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        return -TraceCV_ELBO(num_particles=1000).loss(model, guide, *data)


class Run(NamedTuple):
    steps: int
    seconds: float
    elbo: float


def race(make: Callable[[AutoMultivariateNormal], SVI], data: Data, goal: float, limit: int) -> Run:
    """Steps a new guide until its ELBO passes the goal. Only the steps are on the CPU's clock."""
    pyro.clear_param_store()
    pyro.set_rng_seed(1)
    guide = AutoMultivariateNormal(model)
    svi, run = make(guide), Run(0, 0.0, -math.inf)
    while run.elbo < goal and run.steps < limit:
        count, start = min(run.steps // 5 + 1, limit - run.steps), time.process_time()
        for _ in range(count):
            svi.step(*data)
        seconds = run.seconds + time.process_time() - start
        run = Run(run.steps + count, seconds, elbo_of(guide, data))
    return run


def adam(rate: float, steps: int) -> Callable[[AutoMultivariateNormal], SVI]:
    optimizer = pyro.optim.ClippedAdam({"lr": rate, "lrd": 0.01 ** (1 / steps)})
    return lambda guide: SVI(model, guide, optimizer, JitTrace_ELBO(ignore_jit_warnings=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="give Adam one rate and few steps")
    rates, limit = (RATES[1:2], 100) if parser.parse_args().quick else (RATES, 3000)
    torch.set_num_threads(1)  # the tensors are too small to share out
    pyro.set_rng_seed(0)

    cancer = load_breast_cancer()
    features = torch.tensor((cancer.data - cancer.data.mean(0)) / cancer.data.std(0)).float()
    data = features, torch.tensor(cancer.target).float()
    guide = fit(data)
    print_posterior(guide, cancer.feature_names, data)

    goal = elbo_of(guide, data) - 1
    race(adam(rates[0], limit), data, goal, 1)  # so that Adam's imports are not on its clock
    print(f"\n{f'Time to an ELBO of {goal:.1f}':44}{'steps':>7}{'seconds':>9}{'ELBO':>8}")
    entrants = {"NaturalSVI, with no learning rate": lambda guide: NaturalSVI(model, guide)}
    entrants |= {f"SVI, JitTrace_ELBO, Adam from {rate}": adam(rate, limit) for rate in rates}
    runs = []
    for name, make in entrants.items():
        runs.append(run := race(make, data, goal, limit))
        note = "" if run.elbo >= goal else "  (not there yet)"
        print(f"{name:44}{run.steps:7}{run.seconds:9.2f}{run.elbo:8.1f}{note}", flush=True)
    ours, *theirs = runs
    best = min(theirs, key=lambda run: (run.elbo < goal, run.seconds))
    if ours.elbo >= goal and best.elbo >= goal:
        print(f"NaturalSVI was there {best.seconds / ours.seconds:.1f} times sooner than the best.")


if __name__ == "__main__":
    main()

"""Bayesian logistic regression on the breast cancer data, with TraceCV_ELBO for Trace_ELBO.

Fits the model, prints the posterior, and then compares the two ELBOs' gradients at the answer.
"""

import argparse
import time
from collections.abc import Sequence

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import ELBO, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from sklearn.datasets import load_breast_cancer
from torch import Tensor
from tqdm import trange

from torch_cvvb import TraceCV_ELBO

PARTICLES = 8
Data = tuple[Tensor, Tensor]


def model(features: Tensor, benign: Tensor) -> None:
    intercept = pyro.sample("intercept", dist.Normal(0.0, 1.0))
    weights = pyro.sample("weights", dist.Normal(0.0, 1.0).expand([features.shape[1]]).to_event(1))
    with pyro.plate("tumours", len(features)):
        pyro.sample("benign", dist.Bernoulli(logits=features @ weights + intercept), obs=benign)


def fit(guide: AutoNormal, elbo: ELBO, data: Data, steps: int) -> None:
    optimizer = pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.02 ** (1 / steps)})
    svi = SVI(model, guide, optimizer, elbo)
    progress = trange(steps, desc="Fitting")
    for _ in progress:
        progress.set_postfix(elbo=f"{-svi.step(*data):.1f}", refresh=False)


def print_posterior(guide: AutoNormal, names: Sequence[str], data: Data) -> None:
    means, sds = guide.locs.weights.detach(), guide.scales.weights.detach()
    print(f"\n{'Posterior (the 10 clearest of 30 weights)':44}{'mean':>7}{'sd':>7}")
    print(f"{'intercept':44}{guide.locs.intercept.item():7.2f}{guide.scales.intercept.item():7.2f}")
    for i in (means / sds).abs().argsort(descending=True)[:10]:
        print(f"{names[i]:44}{means[i]:7.2f}{sds[i]:7.2f}")
    features, benign = data
    correct = (features @ means + guide.locs.intercept > 0) == benign.bool()
    print(f"The mean classifies {correct.sum()} of the {len(benign)} tumours correctly.")


def measure(guide: AutoNormal, elbo: ELBO, data: Data, repeats: int) -> tuple[float, float]:
    """The summed variance of the guide's gradient, and the CPU seconds that one gradient takes."""
    gradients, start = [], time.process_time()
    for _ in range(repeats):
        guide.zero_grad()
        elbo.loss_and_grads(model, guide, *data)
        gradients.append(torch.cat([parameter.grad.flatten() for parameter in guide.parameters()]))
    return torch.stack(gradients).var(0).sum().item(), (time.process_time() - start) / repeats


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer steps and repeats")
    steps, repeats = (300, 50) if parser.parse_args().quick else (1500, 300)
    torch.set_num_threads(1)  # the tensors are too small to share out
    pyro.set_rng_seed(0)

    cancer = load_breast_cancer()
    features = torch.tensor((cancer.data - cancer.data.mean(0)) / cancer.data.std(0)).float()
    data = features, torch.tensor(cancer.target).float()

    guide, elbo = AutoNormal(model), TraceCV_ELBO(num_particles=PARTICLES)
    fit(guide, elbo, data, steps)
    print_posterior(guide, cancer.feature_names, data)

    theirs = measure(guide, Trace_ELBO(num_particles=PARTICLES), data, repeats)
    ours = measure(guide, elbo, data, repeats)
    print(f"\n{f'Gradient from {PARTICLES} particles':30}{'variance':>12}{'time (ms)':>12}")
    for name, (variance, seconds) in [("Trace_ELBO", theirs), ("TraceCV_ELBO", ours)]:
        print(f"{name:30}{variance:12.2f}{1000 * seconds:12.1f}")
    print(
        f"TraceCV_ELBO has {theirs[0] / ours[0]:.1f} times less variance, "
        f"in {ours[1] / theirs[1]:.0%} of the time."
    )


if __name__ == "__main__":
    main()

"""`fit` on a wide softmax layer against Laplace's method, and on ten times the rows and levels."""

import argparse
import multiprocessing
import os
import subprocess
import sys
import warnings
from pathlib import Path

import harness
import pyro
import pyro.distributions as dist
import torch
from fit_large import random_effects
from harness import Model, Table, peak_gigabytes, timed

import torch_cvvb as cvvb

SLACK = 1.2  # on a linear cost


def softmax_layer() -> tuple[Model, torch.Tensor, torch.Tensor]:
    torch.manual_seed(0)
    X = torch.cat([torch.randn(4000, 64), torch.ones(4000, 1)], 1)
    y = dist.Categorical(logits=X @ (0.3 * torch.randn(65, 10))).sample()

    def model() -> None:
        weights = pyro.sample("weights", dist.Normal(torch.zeros(65, 10), 1.0).to_event(2))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Categorical(logits=X @ weights), obs=y)

    return model, X, y


def laplace(X: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
    """In plain torch: L-BFGS to the mode, autograd's Hessian, and its Cholesky factor."""

    def loss(w: torch.Tensor) -> torch.Tensor:
        fit = torch.nn.functional.cross_entropy(X @ w.view(65, 10), y, reduction="sum")
        return fit + w.square().sum() / 2

    w = torch.zeros(650, requires_grad=True)
    optimizer = torch.optim.LBFGS([w], max_iter=200, line_search_fn="strong_wolfe")
    optimizer.step(lambda: (optimizer.zero_grad(), value := loss(w), value.backward())[1])
    return torch.linalg.cholesky(torch.autograd.functional.hessian(loss, w.detach()))


def crossed(users: int) -> Model:
    """Twenty rows for each user, on 300 items."""
    torch.manual_seed(0)
    user, item = torch.arange(users).repeat(20), torch.randint(300, (20 * users,))
    y = 0.5 * torch.randn(users)[user] + 0.7 * torch.randn(300)[item] + torch.randn(len(user))

    def model() -> None:
        mean = pyro.sample("mean", dist.Normal(0.0, 10.0))
        for name, level, size in (("user", user, users), ("item", item, 300)):
            scale = pyro.sample(f"{name}_scale", dist.HalfNormal(1.0))
            with pyro.plate(f"{name}s", size):
                mean = mean + pyro.sample(name, dist.Normal(0.0, scale))[level]
        noise = pyro.sample("noise", dist.HalfNormal(1.0))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(mean, noise), obs=y)

    return model


def measured(build: str, size: int) -> tuple[float, float, bool]:
    """In a process of its own: the seconds, the memory that the fit adds, and the verdict."""
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    cvvb.fit(random_effects(100), seed=0, progress=False)
    model, before = {"groups": random_effects, "users": crossed}[build](size), peak_gigabytes()
    posterior, seconds = timed(cvvb.fit, model, seed=0, progress=False)
    return seconds, peak_gigabytes() - before, posterior.reliable


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--released", type=Path, help="a checkout of the first release")
    parser.add_argument(
        "--time", type=int, help="print the seconds for that many groups, and no more"
    )
    options = parser.parse_args()
    if options.time:
        print(measured("groups", options.time)[0])
        return
    sizes = Table("Ten times the size", "model", "time", "memory of the fit", "reliable")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for build, size in (("users", 2000), ("groups", 10_000)):
            small, large = runs = [pool.apply(measured, (build, n)) for n in (size, 10 * size)]
            for n, (seconds, memory, reliable) in zip((size, 10 * size), runs, strict=True):
                sizes.add(f"{n:,} {build}", f"{seconds:.1f} s", f"{memory:.2f} GB", reliable)
            linear = all(b <= 10 * SLACK * a for a, b in zip(small[:2], large[:2], strict=True))
            sizes.targets[f"time and memory are linear in the {build}"] = linear and large[2]
    if options.released:
        command = [sys.executable, __file__, "--time", "100000"]
        environment = os.environ | {"PYTHONPATH": str(options.released)}
        first = float(
            subprocess.run(command, env=environment, capture_output=True, check=True).stdout
        )
        sizes.add("the same, first release", f"{first:.1f} s", "", "")
        sizes.judged("100,000 groups, over the first release's time", large[0] / first, 1.5)

    torch.set_num_threads(1)
    model, X, y = softmax_layer()
    laplace(X[:50], y[:50])  # the first optimizer in a process takes a second of imports
    cvvb.fit(random_effects(100), seed=0, progress=False)
    (posterior, ours), (_, theirs) = (
        timed(cvvb.fit, model, seed=0, progress=False),
        timed(laplace, X, y),
    )
    wide = Table("A softmax layer", "`fit`", "reliable", "Laplace", "`fit` / Laplace")
    ratio = wide.judged("a softmax layer, over Laplace's time", ours / theirs, 5)
    wide.add(f"{ours:.1f} s", posterior.reliable, f"{theirs:.2f} s", ratio)
    harness.conclude(sizes, wide)


if __name__ == "__main__":
    main()

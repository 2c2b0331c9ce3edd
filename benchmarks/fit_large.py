"""`fit` on random effects with 100,000 groups, against AutoNormal. POSIX."""

import argparse
import multiprocessing
import statistics
import warnings
from typing import Any

import harness
import pyro
import pyro.distributions as dist
import torch
from harness import Model, peak_gigabytes, timed

import torch_cvvb as cvvb

ROWS_PER_GROUP, SEEDS = 5, 3
RATES = (0.3, 0.1, 0.03)
TUNED = {125: 0.3, 250: 0.3, 500: 0.3, 1000: 0.1, 2000: 0.1}  # for each length, by --tune
MARGINS = (0.01, 0.003)  # nats a group below fit's ELBO, at which AutoNormal counts as arrived


def random_effects(groups: int) -> Model:
    torch.manual_seed(0)
    rows = ROWS_PER_GROUP * groups
    group, x = torch.randint(groups, (rows,)), torch.randn(rows)
    y = (1 + 0.7 * torch.randn(groups))[group] + 0.5 * x + torch.randn(rows)

    def model() -> None:
        mean = pyro.sample("mean", dist.Normal(0.0, 10.0))
        slope = pyro.sample("slope", dist.Normal(0.0, 10.0))
        between = pyro.sample("between", dist.HalfNormal(1.0))
        within = pyro.sample("within", dist.HalfNormal(1.0))
        with pyro.plate("groups", groups):
            effect = pyro.sample("effect", dist.Normal(mean, between))
        with pyro.plate("rows", rows):
            pyro.sample("y", dist.Normal(effect[group] + slope * x, within), obs=y)

    return model


@torch.no_grad()
def score(model: Model, guide: Any) -> float:
    return -pyro.infer.Trace_ELBO(32).loss(model, guide)


def run_fit(groups: int) -> tuple[float, float, float, float]:
    """In a process of its own: the time, the peak memory, its growth, and the ELBO."""
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    model, before = random_effects(groups), peak_gigabytes()
    fits = [timed(cvvb.fit, model, seed=seed, progress=False) for seed in range(SEEDS)]
    peak = peak_gigabytes()
    elbo = min(score(model, posterior.guide) for posterior, _ in fits)
    return statistics.median(seconds for _, seconds in fits), peak, peak - before, elbo


def run_adam(model: Model, rate: float, steps: int) -> tuple[float, float, float]:
    pyro.set_rng_seed(0)
    guide = pyro.infer.autoguide.AutoNormal(model)
    svi = harness.adam_svi(
        model, guide, rate, steps, 100, pyro.infer.JitTrace_ELBO(ignore_jit_warnings=True)
    )
    _, seconds = timed(lambda: [svi.step() for _ in range(steps)])
    return score(model, guide), seconds, rate


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--groups", type=int, default=100_000)
    parser.add_argument("--tune", action="store_true", help="find Adam's best rates again")
    options = parser.parse_args()
    groups = options.groups
    torch.set_num_threads(1)
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        small, large = (pool.apply(run_fit, (size,)) for size in (groups // 10, groups))
    harness.print_table(
        ["groups", "`fit` time", "peak memory", "of which the fit", "ELBO"],
        (
            [f"{size:,}", f"{seconds:.2f} s", f"{peak:.2f} GB", f"{own:.2f} GB", f"{elbo:,.0f}"]
            for size, (seconds, peak, own, elbo) in ((groups // 10, small), (groups, large))
        ),
    )

    model, runs = random_effects(groups), {}
    for steps, tuned in TUNED.items():  # each length gets its own decay, and its own best rate
        runs[steps] = max(
            run_adam(model, rate, steps) for rate in (RATES if options.tune else [tuned])
        )
        if runs[steps][0] > large[3] - MARGINS[-1] * groups:
            break
    harness.print_table(
        ["AutoNormal steps", "best rate", "time", "against `fit`", "nats below `fit`"],
        (
            [
                f"{steps:,}",
                rate,
                f"{time:.1f} s",
                f"{time / large[0]:.1f}×",
                f"{large[3] - elbo:,.0f}",
            ]
            for steps, (elbo, time, rate) in runs.items()
        ),
    )
    targets = {
        "under 4 GB": large[1] < 4,
        "ten times the groups cost at most 12 times the time": large[0] <= 12 * small[0],
        "ten times the groups cost at most 12 times the memory": large[2] <= 12 * small[2],
    }
    for margin in MARGINS:
        times = [time for elbo, time, _ in runs.values() if elbo > large[3] - margin * groups]
        peer = min(times, default=runs[max(runs)][1])
        targets[f"no slower than AutoNormal to within {margin} nats a group"] = peer >= large[0]
    harness.report(targets)


if __name__ == "__main__":
    main()

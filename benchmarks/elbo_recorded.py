"""JitTraceCV_ELBO beside JitTrace_ELBO: the cost of a step, and the error on tall data.

Times are CPU seconds on one thread.
"""

import logging
import statistics
import time
from functools import partial

import harness
import models
import pyro
import torch
from elbo_problems import tall_regression
from harness import Table, figure
from posteriordb import Posteriors
from pyro.infer import SVI, JitTrace_ELBO
from pyro.infer.autoguide import AutoNormal

from torch_cvvb import JitTraceCV_ELBO

JIT_TARGET, JIT_AIM = 1.5, 1.0
TALL_STEPS, TALL_RATES, TALL_DECAY = 600, (0.05, 0.015), 100


def recorded_steps(posteriors: Posteriors) -> Table:
    """Eight recorded particles against one of Pyro's, with the two taking turns."""
    table = Table(
        "JitTraceCV_ELBO(8) against JitTrace_ELBO(1)",
        *("model", "ms a step", "Pyro's", "ratio", "first 10 steps, s", "Pyro's"),
    )
    ratios = []
    for name in [*models.REFERENCE, "wells", "radon"]:
        pyro.clear_param_store()
        model = posteriors.load(name)[0]
        guide, elbos = (
            AutoNormal(model),
            [JitTraceCV_ELBO(8), JitTrace_ELBO(ignore_jit_warnings=True)],
        )
        guide()
        svis = [SVI(model, guide, pyro.optim.Adam({"lr": 1e-3}), elbo) for elbo in elbos]
        first, *later = ([seconds_for(svi, 10) for svi in svis] for _ in range(26))
        ours, theirs = (100 * statistics.median(each) for each in zip(*later, strict=True))
        ratios.append(ours / theirs)
        ratio = table.judged(f"{name}: a recorded step over Pyro's", ratios[-1], JIT_TARGET)
        table.add(name, figure(ours), figure(theirs), ratio, *map(figure, first))
    mean = figure(statistics.geometric_mean(ratios))
    table.add("geometric mean", "", "", f"{mean} (the aim is {JIT_AIM:g})", "", "")
    return table


def seconds_for(svi: SVI, steps: int) -> float:
    begun = time.process_time()
    for _ in range(steps):
        svi.step()
    return time.process_time() - begun


def tall_data() -> Table:
    """The worst error of any mean after equally many steps, at each method's better rate."""
    table = Table("A subsampled regression", "method", "rate", "seconds", "worst error, in sds")
    model, mode, spread = tall_regression()
    builders = {
        "JitTrace_ELBO(1)": partial(JitTrace_ELBO, ignore_jit_warnings=True),
        "JitTraceCV_ELBO(8)": partial(JitTraceCV_ELBO, 8),
    }
    errors = []
    for method, build in builders.items():
        results = []
        for rate in TALL_RATES:
            pyro.set_rng_seed(0)
            guide = AutoNormal(model, init_scale=0.01)
            svi = harness.adam_svi(model, guide, rate, TALL_STEPS, TALL_DECAY, build())
            guide()
            seconds = seconds_for(svi, TALL_STEPS)
            error = ((guide.median()["beta"] - mode) / spread).abs().max().item()
            results.append((error, rate, seconds))
        error, rate, seconds = min(results)
        errors.append(error)
        table.add(method, rate, figure(seconds), figure(error))
    table.judged("tall data: Pyro's error over ours", errors[0] / errors[1], 3, at_least=True)
    return table


def main() -> None:
    posteriors = Posteriors(harness.parser(__doc__).parse_args().posteriordb)
    torch.set_num_threads(1)
    logging.getLogger("pyro").setLevel(logging.WARNING)
    harness.conclude(recorded_steps(posteriors), tall_data())


if __name__ == "__main__":
    main()

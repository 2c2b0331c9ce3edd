"""What a step costs when `TraceCV_ELBO` replaces `Trace_ELBO`, with one particle and a network.

The method is in docs/benchmarks_elbo.md. Prints a Markdown table, and exits with status 1 if a
target is missed.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from statistics import fmean, geometric_mean, median

import harness
import pyro
import torch
from pyro.infer import ELBO, SVI, Trace_ELBO
from swap_models import PROGRAMS, Program

import torch_cvvb as cvvb

LIMIT = 1.07
MANY = 8  # The particles that suit a small model.
RATE, WARM_UP, STEPS, TURN, REPEATS = 0.003, 20, 440, 4, 30


def step_times(program: Program, ours: ELBO, clock: Callable[[], float]) -> tuple[float, float]:
    """The seconds that Pyro's step takes, and ours over that. They train one model, in turns."""
    model, guide, arguments = program
    optimizer = pyro.optim.Adam({"lr": RATE})
    both = [SVI(model, guide, optimizer, elbo) for elbo in (Trace_ELBO(), ours)]

    def turn(svi: SVI) -> float:
        start = clock()
        for _ in range(TURN):
            svi.step(*arguments())
        return (clock() - start) / TURN

    times = [[turn(svi) for svi in both] for _ in range((WARM_UP + STEPS) // TURN)]
    theirs, mine = zip(*times[WARM_UP // TURN :], strict=True)
    # Means, and not medians, since the surrogates' trials are few and dear.
    return median(theirs), fmean(mine) / fmean(theirs)


def noise(program: Program, elbo: ELBO, clock: Callable[[], float]) -> tuple[float, float]:
    """The gradient's variance with a fresh batch each time, and the seconds that a gradient takes.

    The variance is a geometric mean over the parameter tensors.
    """
    model, guide, arguments = program
    parameters = [value for _, value in pyro.get_param_store().named_parameters()]
    times = []

    def gradient() -> None:
        start = clock()
        elbo.loss_and_grads(model, guide, *arguments())
        times.append(clock() - start)

    found = cvvb.measure_gradient(gradient, parameters, REPEATS)
    variances = [REPEATS * error.square().sum().item() for error in found.standard_error]
    return geometric_mean(variances), median(times)


def row(name: str, clock: Callable[[], float], targets: dict[str, bool]) -> list[str]:
    """The figures of one model. Its target is added to `targets`."""
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    program, ours = PROGRAMS[name](), cvvb.TraceCV_ELBO()
    seconds, cost = step_times(program, ours, clock)
    theirs, _ = noise(program, Trace_ELBO(), clock)
    variance, one = noise(program, ours, clock)
    gain = theirs / variance
    claim = f"{name}: a step costs at most {LIMIT} times as much, or the variance repays it"
    targets[claim] = cost <= max(LIMIT, gain)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Batch normalisation makes the particles run in a loop.
        less, many = noise(program, cvvb.TraceCV_ELBO(MANY), clock)
    ratios = cost, gain, many / one, variance / less
    return [name, f"{1000 * seconds:.1f}", *(f"{ratio:.2f}" for ratio in ratios)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cpu-time", action="store_true", help="the clock for a busy machine")
    parser.add_argument("--no-validation", action="store_true", help="switch Pyro's checks off")
    parser.add_argument("--only", nargs="+", choices=PROGRAMS, default=PROGRAMS, metavar="MODEL")
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    pyro.enable_validation(not args.no_validation)

    clock = time.process_time if args.cpu_time else time.perf_counter
    targets: dict[str, bool] = {}
    header = ["model", "`Trace_ELBO`, ms", "our step over that", "its variance over ours"]
    header += [f"our step with {MANY} particles over 1", f"our variance with 1 over {MANY}"]
    harness.print_table(header, (row(name, clock, targets) for name in args.only))
    harness.report(targets)


if __name__ == "__main__":
    main()

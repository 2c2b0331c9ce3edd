"""Whether NaturalSVI's ``converged`` means it, and whether tuned Adam is ever ahead.

``programs`` runs NaturalSVI on `natural_programs` for at most the time that tuned Adam takes to
settle, or until it converges. Adam's results are kept in natural_adam.json, and ``--tune`` makes
them again. ``multilevel`` runs AutoNormal on the ten multilevel models. Where NaturalSVI has
converged, Adam goes on from there. The bound for both is a nat plus 0.002 a parameter.
"""

import json
import math
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import harness
import pyro
import torch
from multilevel_models import MODELS
from natural_programs import PROGRAMS
from natural_race import restart

import torch_cvvb as cvvb

SAVED = Path(__file__).with_name("natural_adam.json")
RATES, DECAY = (0.3, 0.1, 0.02), 100
TUNING_STEPS, ADAM_STEPS, FURTHER_STEPS, STEPS = 150, 1500, 300, 400


def score(model: Callable, guide: Callable, draws: int, **options: Any) -> float:
    """The loss, on noise that is the same for every call."""
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        try:
            loss = cvvb.TraceCV_ELBO(draws).loss(model, guide, **options)
        except ValueError:
            return math.inf
    return math.inf if math.isnan(loss) else loss


def bound() -> float:
    return 1 + 0.002 * sum(x.numel() for _, x in pyro.get_param_store().named_parameters())


def adam(model: Callable, guide: Callable, rate: float, steps: int, elbo: Any) -> float:
    """Runs Adam with a falling rate, from the parameters as they are. Returns its CPU seconds."""
    options = {"lr": rate, "lrd": DECAY ** (-1 / steps), "clip_norm": math.inf}
    svi = pyro.infer.SVI(model, guide, pyro.optim.ClippedAdam(options), elbo)
    start = time.process_time()
    try:
        for _ in range(steps):
            svi.step()
    except (ValueError, RuntimeError):  # this rate ends in NaN, as the score will show
        pass
    return time.process_time() - start


def elbo_for(name: str) -> Any:
    elbo = pyro.infer.JitTraceEnum_ELBO if "geyser" in name else pyro.infer.JitTrace_ELBO
    return elbo(ignore_jit_warnings=True)


def started(name: str) -> tuple[Callable, Callable]:
    restart(0)
    model, guide = PROGRAMS[name]()
    guide()
    return model, guide


def tuned(name: str) -> dict[str, float]:
    """Adam's best rate in short runs, and its loss and CPU seconds after a long one."""

    def run(rate: float, steps: int) -> dict[str, float]:
        model, guide = started(name)
        seconds = adam(model, guide, rate, steps, elbo_for(name))
        loss = score(model, guide, 1000 if steps == ADAM_STEPS else 100, whole=True)
        return {"rate": rate, "loss": round(loss, 2), "seconds": round(seconds, 1)}

    return run(min(RATES, key=lambda rate: run(rate, TUNING_STEPS)["loss"]), ADAM_STEPS)


def until_converged(svi: cvvb.NaturalSVI, steps: int, seconds: float) -> tuple[int, float]:
    start, done = time.process_time(), 0
    while done < steps and time.process_time() - start < seconds and not svi.converged:
        svi.step()
        done += 1
    return done, time.process_time() - start


def programs(options: Any, targets: dict[str, bool]) -> Iterator[list[str]]:
    saved = json.loads(SAVED.read_text()) if SAVED.exists() else {}
    for name in (name for name in PROGRAMS if any(part in name for part in options.only)):
        if options.tune or name not in saved:
            saved[name] = tuned(name)
            SAVED.write_text(json.dumps(saved, indent=1) + "\n")
        peer, (model, guide) = saved[name], started(name)
        pyro.set_rng_seed(options.seed)
        svi = cvvb.NaturalSVI(model, guide)
        steps, seconds = until_converged(svi, 10**6, peer["seconds"])
        loss = score(model, guide, 1000, whole=True)
        behind, gain = loss - peer["loss"], math.nan
        if svi.converged:
            adam(model, guide, options.further[0], options.further_steps, elbo_for(name))
            gain = loss - score(model, guide, 1000, whole=True)
            targets["no program converged and short"] &= max(behind, gain) < bound()
        targets["no program behind Adam at equal time"] &= behind < bound()
        verdict = f"{steps} steps, {seconds:.1f} s{'' if svi.converged else ', not converged'}"
        theirs = f"{peer['loss']:.1f} ({peer['seconds']} s, rate {peer['rate']})"
        yield [name, theirs, verdict, f"{behind:+.2f}", f"{gain:+.2f}", f"{bound():.2f}"]


def multilevel(options: Any, targets: dict[str, bool]) -> Iterator[list[str]]:
    for name in (name for name in MODELS if any(part in name for part in options.only)):
        restart(options.seed)
        model = MODELS[name](options.posteriordb)
        guide = pyro.infer.autoguide.AutoNormal(model)
        svi = cvvb.NaturalSVI(model, guide)
        steps, seconds = until_converged(svi, STEPS, math.inf)
        state, loss, gains = svi.state_dict(), score(model, guide, 200), []
        for rate in options.further:
            adam(model, guide, rate, options.further_steps, elbo_for(name))
            gains.append(loss - score(model, guide, 200))
            svi.load_state_dict(state)
        targets[f"{name} converged, and within the bound"] = svi.converged and max(gains) < bound()
        verdict = f"{steps} steps, {seconds:.1f} s{'' if svi.converged else ', not converged'}"
        yield [name, verdict, f"{loss:.1f}", f"{max(gains):+.2f}", f"{bound():.2f}"]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("part", choices=["programs", "multilevel"])
    parser.add_argument("--only", nargs="+", default=[""], help="such as 'AutoDelta' or 'jaws'")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--tune", action="store_true", help="run Adam again on the programs")
    parser.add_argument("--further", nargs="+", type=float, default=[0.01, 0.002], help="its rates")
    parser.add_argument("--further-steps", type=int, default=FURTHER_STEPS)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    program = started("cars, by hand")  # imports are on neither clock
    cvvb.NaturalSVI(*program).step()
    adam(*program, 0.01, 1, pyro.infer.Trace_ELBO())
    if options.part == "programs":
        targets = {
            f"no program {x}": True for x in ("converged and short", "behind Adam at equal time")
        }
        header = [
            "program",
            "Adam's loss",
            "`NaturalSVI`",
            "nats behind",
            "Adam then gains",
            "bound",
        ]
        harness.print_table(header, programs(options, targets))
    else:
        targets, header = {}, ["model", "`NaturalSVI`", "loss", "Adam then gains", "bound"]
        harness.print_table(header, multilevel(options, targets))
    harness.report(targets)


if __name__ == "__main__":
    main()

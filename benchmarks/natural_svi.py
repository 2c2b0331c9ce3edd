"""NaturalSVI with no options, against JitTrace_ELBO with Adam at its best rate."""

import math
import statistics
import warnings
from collections.abc import Callable
from typing import Any

import harness
import models
import peers
import pyro
import torch
from harness import Model, adam_svi, print_table
from natural_problems import PROBLEMS
from natural_race import DECAY, HEADER, RATES, Check, race_to_final, restart, run
from posteriordb import ARRIVED, Posteriors, errors
from pyro import poutine
from pyro.infer import JitTrace_ELBO, JitTraceGraph_ELBO, autoguide
from pyro.poutine.util import prune_subsample_sites
from torch import Tensor
from torch.distributions import biject_to

import torch_cvvb as cvvb

STEPS, ADAM_STEPS, WRITTEN_STEPS = 300, 10_000, 3000
FULL, MEAN_FIELD = autoguide.AutoMultivariateNormal, autoguide.AutoNormal
NAMES = {FULL: list(models.REFERENCE), MEAN_FIELD: [*models.REFERENCE, "wells", "radon"]}
# Adam's rates. --tune tries all of RATES, and prints the best.
TUNED = {
    "AutoMultivariateNormal kidiq": 1.0,
    "AutoMultivariateNormal earnings": 0.01,
    "AutoMultivariateNormal sblrc": 0.3,
    "AutoMultivariateNormal diamonds": 0.3,
    "AutoMultivariateNormal arK": 0.03,
    "AutoMultivariateNormal eight_schools": 0.03,
    "AutoMultivariateNormal gp_regr": 0.03,
    "AutoMultivariateNormal low_dim_gauss_mix": 1.0,
    "AutoNormal kidiq": 1.0,
    "AutoNormal earnings": 0.3,
    "AutoNormal sblrc": 0.1,
    "AutoNormal diamonds": 0.3,
    "AutoNormal arK": 0.03,
    "AutoNormal eight_schools": 0.1,
    "AutoNormal gp_regr": 0.1,
    "AutoNormal low_dim_gauss_mix": 0.1,
    "AutoNormal wells": 0.1,
    "AutoNormal radon": 0.01,
    "Dirichlet process mixture": 0.1,
    "sparse Gamma factorisation": 1.0,
    "subsampled topic model": 0.1,
}


class MeanFieldLoss:
    """A mean-field Gaussian's loss on fixed draws, in float64, from Pyro's own trace."""

    def __init__(self, posteriors: Posteriors, name: str, pairs: int = 128) -> None:
        dtype = torch.get_default_dtype()
        torch.set_default_dtype(torch.float64)
        self._model = posteriors.load(name)[0]
        trace = prune_subsample_sites(poutine.trace(self._model).get_trace())
        sites = trace.iter_stochastic_nodes()
        self._maps = {name: biject_to(site["fn"].support) for name, site in sites}
        self._shapes = {name: trace.nodes[name]["value"].shape for name in self._maps}
        size = sum(shape.numel() for shape in self._shapes.values())
        noise = torch.linalg.qr(torch.randn(pairs, size)).Q * math.sqrt(pairs)
        self._noise = torch.cat([noise, -noise])
        torch.set_default_dtype(dtype)

    def of(self, guide: Any) -> float:
        """The loss of an ``AutoNormal``."""
        return float(self._loss(*self._read(guide)))

    def least(self, guide: Any) -> float:
        """The minimum that L-BFGS finds from there, in coordinates whitened by the Hessian."""
        loc, log_scale = self._read(guide)
        with pyro.validation_enabled(False):
            hessian = torch.autograd.functional.hessian(self._energy, loc)
        values, vectors = torch.linalg.eigh(hessian)
        root, change = vectors * values.abs().rsqrt(), loc.new_zeros(2, len(loc)).requires_grad_()
        optimizer = torch.optim.LBFGS(
            [change], max_iter=100, tolerance_change=1e-4, line_search_fn="strong_wolfe"
        )

        def closure() -> Tensor:
            optimizer.zero_grad()
            loss = self._loss(loc + root @ change[0], log_scale + change[1])
            loss.backward()
            return loss.detach()

        optimizer.step(closure)
        return float(closure())

    def _read(self, guide: Any) -> tuple[Tensor, Tensor]:
        loc, scale = (
            torch.cat([getattr(part, site).detach().flatten() for site in self._shapes]).double()
            for part in (guide.locs, guide.scales)
        )
        return loc, scale.log()

    def _energy(self, x: Tensor) -> Tensor:
        parts = x.split([shape.numel() for shape in self._shapes.values()])
        values, log_jacobian = {}, x.new_zeros(())
        for (site, shape), part in zip(self._shapes.items(), parts, strict=True):
            values[site] = self._maps[site](part.view(shape))
            term = self._maps[site].log_abs_det_jacobian(part.view(shape), values[site])
            log_jacobian = log_jacobian + term.sum()
        trace = poutine.trace(poutine.condition(self._model, values)).get_trace()
        return -trace.log_prob_sum() - log_jacobian

    def _loss(self, loc: Tensor, log_scale: Tensor) -> Tensor:
        with pyro.validation_enabled(False):
            energies = torch.vmap(self._energy)(loc + log_scale.exp() * self._noise)
        return energies.mean() - log_scale.sum()


def referee(posteriors: Posteriors, name: str, family: type) -> tuple[Callable, float]:
    """A guide's score, and the goal: the worst error, or the nats above the least loss."""
    model, _, reference = posteriors.load(name)
    if family is FULL:
        return lambda q: max(errors(peers.gaussian_draws(model, q, reference), reference)), ARRIVED
    restart(1000)
    loss, svi = MeanFieldLoss(posteriors, name), cvvb.NaturalSVI(model, family(model))
    run(svi, lambda: not svi.converged, 0.5, 30)
    least = loss.least(svi.guide)
    return lambda q: loss.of(q) - least, 1.0


def ours(model: Model, family: type, score: Callable, goal: float, seed: int) -> Check:
    restart(seed)
    svi = cvvb.NaturalSVI(model, family(model))
    return run(svi, lambda: score(svi.guide), goal, STEPS)[-1]


def adam(
    model: Model, family: type, score: Callable, goal: float, rate: float, *limits: Any
) -> Check:
    restart(0)
    elbo = JitTrace_ELBO(ignore_jit_warnings=True)
    svi = adam_svi(model, family(model), rate, ADAM_STEPS, DECAY, elbo)
    return run(svi, lambda: score(svi.guide), goal, *limits, first=20)[-1]


def _asked(options: Any, row: str) -> bool:
    return any(part in row for part in options.only)


def autoguides(posteriors: Posteriors, family: type, options: Any) -> dict[str, bool]:
    """Prints one family's table, and says which of its targets hold."""
    arrivals, ratios, tuned = [], [], {}

    def row(name: str) -> list[str]:
        key, model = f"{family.__name__} {name}", posteriors.load(name)[0]
        score, goal = referee(posteriors, name, family)
        checks = [ours(model, family, score, goal, seed) for seed in range(options.seeds)]
        arrivals.extend(check.score < goal for check in checks)
        seconds = statistics.median(check.seconds for check in checks)
        runs: dict[float, Check] = {}
        for rate in RATES if options.tune else [TUNED[key]]:
            steps = min((c.steps for c in runs.values() if c.score < goal), default=ADAM_STEPS)
            limit = options.patience * seconds
            runs[rate] = adam(model, family, score, goal, rate, steps, limit)
        tuned[key] = min(runs, key=lambda r: (max(runs[r].score, goal), runs[r].steps))
        peer = runs[tuned[key]]
        ratios.append(peer.seconds / seconds)
        steps = " ".join(
            str(c.steps) if c.score < goal else f"never ({c.score:.2f})" for c in checks
        )
        end = "" if peer.score < goal else f", and still at {peer.score:.3g}"
        return [
            name,
            f"{seconds:.3f} s (steps: {steps})",
            f"{peer.seconds:.2f} s (rate {tuned[key]}, {peer.steps:,} steps{end})",
            f"{'over ' if end else ''}{ratios[-1]:.1f}×",
        ]

    names = [name for name in NAMES[family] if _asked(options, f"{family.__name__} {name}")]
    if not names:
        return {}
    print_table([family.__name__, "`NaturalSVI`", "Adam", "sooner"], map(row, names))
    print(f"\nGeometric mean: {statistics.geometric_mean(ratios):.1f}×")
    if options.tune:
        print("TUNED |=", tuned)
    return {
        f"{family.__name__} arrives within {STEPS} steps": all(arrivals),
        f"{family.__name__} 10× sooner in geometric mean": statistics.geometric_mean(ratios) >= 10,
        f"{family.__name__} later on none": min(ratios) >= 1,
    }


def written_by_hand(options: Any) -> dict[str, bool]:
    """Prints the table of those guides, and says which of their targets hold."""
    targets = {}

    def row(name: str) -> list[str]:
        restart(0)
        elbo = JitTraceGraph_ELBO if "mixture" in name else JitTrace_ELBO
        rates = RATES if options.tune else [TUNED[name]]
        race = race_to_final(
            PROBLEMS[name](), lambda: elbo(ignore_jit_warnings=True), rates, WRITTEN_STEPS
        )
        targets[f"{name}: Adam's final ELBO 5× sooner"] = race.ratio >= 5
        return [name, *race.cells()]

    if names := [name for name in PROBLEMS if _asked(options, f"by hand {name}")]:
        print_table(["guide by hand", *HEADER], map(row, names))
    return targets


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument(
        "--only", nargs="+", default=[""], help="such as 'AutoNormal', 'radon' or 'by hand'"
    )
    parser.add_argument("--dtypes", nargs="+", default=["float32"], choices=["float32", "float64"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--tune", action="store_true", help="try all of Adam's rates")
    parser.add_argument(
        "--patience", type=float, default=25, help="stop Adam at so many times NaturalSVI's time"
    )
    options = parser.parse_args()
    posteriors = Posteriors(options.posteriordb)
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    for svi in (cvvb.NaturalSVI, lambda m, q: adam_svi(m, q, 0.1, 1, 1, JitTrace_ELBO())):
        model = posteriors.load("arK")[0]
        run(svi(model, FULL(model)), lambda: 1, 0, 5)  # imports are on neither clock
        restart(0)

    targets = {}
    for dtype in options.dtypes:
        print(f"\n## {dtype}")
        torch.set_default_dtype(getattr(torch, dtype))
        found = autoguides(posteriors, FULL, options) | autoguides(posteriors, MEAN_FIELD, options)
        found |= written_by_hand(options)
        targets |= {f"{dtype}, {target}": holds for target, holds in found.items()}
    harness.report(targets)


if __name__ == "__main__":
    main()

"""`fit` on ten multilevel models with real data, beside NUTS, lme4 and an earlier release."""

import argparse
import gzip
import json
import os
import statistics
import subprocess
import sys
import warnings
from pathlib import Path

import harness
import pyro
import torch
from harness import Table, figure, timed
from multilevel_data import DATA, Mixed
from multilevel_models import MODELS
from peers import Fit, worst
from posteriordb import Reference, errors

import torch_cvvb as cvvb

SLOW = ("radon_slopes", "election88", "irt_2pl", "lecture_ratings", "volatility", "splines")
AGAINST_LME4 = ("election88", "lecture_ratings")
PATIENCE = 12  # NUTS is stopped at this many times fit's time


def reference_of(name: str, options: argparse.Namespace) -> Reference:
    """From a file ``{"sites": {site: {"mean": [...], "sd": [...]}}}``, or a long run of NUTS."""
    if options.references:
        text = gzip.decompress((options.references / f"{name}.json.gz").read_bytes())
        sites = {site: (x["mean"], x["sd"]) for site, x in json.loads(text)["sites"].items()}
    else:
        import multilevel_peers

        draws = multilevel_peers.nuts(name, options.posteriordb, torch.inf, 2000).draws
        sites = {site: (x.mean(0), x.std(0)) for site, x in draws.items()}
    return {n: tuple(torch.tensor(x).double().flatten() for x in pair) for n, pair in sites.items()}


def fitted(name: str, clone: Path, seed: int, dtype: torch.dtype) -> tuple[cvvb.Posterior, float]:
    torch.set_default_dtype(dtype)
    return timed(cvvb.fit, MODELS[name](clone), seed=seed, progress=False)


def scored(posterior: cvvb.Posterior, seconds: float, reference: Reference) -> Fit:
    draws, varying = posterior.sample(4000), {n: sd > 1e-9 for n, (_, sd) in reference.items()}
    draws = {name: draws[name].reshape(4000, -1)[:, kept] for name, kept in varying.items()}
    truth = {name: tuple(x[kept] for x in reference[name]) for name, kept in varying.items()}
    return Fit(seconds, len(posterior.history), errors(draws, truth), posterior.reliable)


def released_seconds(name: str, options: argparse.Namespace) -> float:
    """This script, on the package of another checkout."""
    command = [sys.executable, __file__, "--posteriordb", options.posteriordb, "--time", name]
    environment = os.environ | {"PYTHONPATH": str(options.released)}
    return float(subprocess.run(command, env=environment, capture_output=True, check=True).stdout)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument(
        "--references", type=Path, help="a folder of moments; else NUTS runs for hours"
    )
    parser.add_argument("--only", nargs="+", default=list(MODELS), choices=MODELS)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--nuts", action="store_true", help="needs numpyro")
    parser.add_argument("--lme4", action="store_true", help="needs numpyro, and R with lme4")
    parser.add_argument("--released", type=Path, help="a checkout of an earlier release")
    parser.add_argument("--time", choices=MODELS, help="print the seconds of one fit, and no more")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    cvvb.fit(
        lambda: pyro.sample("x", pyro.distributions.Normal(0.0, 1.0)), progress=False, compile=True
    )
    if options.time:
        print(fitted(options.time, options.posteriordb, 0, torch.float64)[1])
        return
    if options.nuts or options.lme4:
        import multilevel_peers

    header = ["model", "`fit`", "in float32", "arrive", "reliable", "chains ran", "worst errors"]
    table, gains = Table("Multilevel models", *header, "earlier release", "NUTS", "lme4"), {}
    for name in options.only:
        reference, fits, chains = reference_of(name, options), [], 0
        for dtype in (torch.float64, torch.float32):
            for seed in range(options.seeds):
                posterior, seconds = fitted(name, options.posteriordb, seed, dtype)
                fits.append(scored(posterior, seconds, reference))
                chains += bool(posterior._diagnosis.convergence)
        double, single = (
            statistics.median(fit.seconds for fit in part)
            for part in (fits[: options.seeds], fits[options.seeds :])
        )
        arrived, reliable = sum(f.arrived for f in fits), sum(f.reliable for f in fits)
        table.targets[f"{name} arrives and is reliable"] = arrived == reliable == len(fits)
        peers = ["", "", ""]
        if options.released and name in SLOW:
            gains[name] = released_seconds(name, options) / double
            peers[0] = f"{figure(gains[name] * double)} s ({gains[name]:.1f}×)"
        if options.nuts:
            run = multilevel_peers.nuts(name, options.posteriordb, PATIENCE * double)
            over = "over " * (run.ess < multilevel_peers.LEAST_ESS)
            peers[1] = f"{over}{figure(run.seconds)} s ({run.seconds / double:.2g}×)"
            table.targets[f"{name} is sooner than NUTS"] = run.seconds > double
        if options.lme4 and isinstance(data := DATA[name](options.posteriordb), Mixed):
            seconds = multilevel_peers.lme4(data)
            peers[2] = f"{figure(seconds)} s ({seconds / double:.2g}×)"
            if name in AGAINST_LME4:
                table.targets[f"{name} is 2× sooner than lme4"] = seconds > 2 * double
        times = [f"{double:.2f} s", f"{single:.2f} s"]
        table.add(name, *times, arrived, reliable, chains, harness.pair(worst(fits)), *peers)
        print(table.lines[-1], file=sys.stderr, flush=True)
    if gains.keys() == set(SLOW):
        mean = statistics.geometric_mean(gains.values())
        table.targets[f"5× sooner than the earlier release in geometric mean ({mean:.1f}×)"] = (
            mean >= 5
        )
    harness.conclude(table)


if __name__ == "__main__":
    main()

"""From a new process to a posterior, with imports and compiling: `fit` and two peers' SVI."""

import os
import pickle
import statistics
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import harness
import models
import peers
import torch
from harness import timed
from posteriordb import ARRIVED, Posteriors

import torch_cvvb as cvvb

SOME = ["kidiq", "diamonds", "arK", "gp_regr"]  # two on which SVI never arrives, and two easy ones

# What a user's script would do. Its arguments are a model's name, its data, a rate and the steps.
PREAMBLE = """
import pickle, sys, warnings
warnings.simplefilter("ignore")
name, path, rate, steps = sys.argv[1], sys.argv[2], float(sys.argv[3]), int(sys.argv[4])
data = pickle.loads(open(path, "rb").read())
"""
IN_TORCH = """
import torch, models
torch.set_num_threads(1)
torch.set_default_dtype(torch.float64)
data = {key: torch.tensor(x) if hasattr(x, "shape") else x for key, x in data.items()}
model = models.REFERENCE[name][0](data)
"""
FIT = IN_TORCH + "import torch_cvvb; torch_cvvb.fit(model, seed=0, progress=False)"
PYRO = (
    IN_TORCH + "import peers; svi = peers.jit_svi(model, rate); [svi.step() for _ in range(steps)]"
)
NUMPYRO = """
import jax, numpyro_peer
svi = numpyro_peer.make_svi(name, data, rate)
jax.block_until_ready(svi.run(jax.random.PRNGKey(0), steps, progress_bar=False))
"""


def cold(script: str, name: str, data: Path, rate: float = 0, steps: int = 0, **env: str) -> float:
    """The seconds that a new process takes."""
    paths = [Path(__file__).parent, Path(cvvb.__file__).parents[1], os.environ.get("PYTHONPATH")]
    env = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, filter(None, paths)))} | env
    command = [sys.executable, "-c", PREAMBLE + script, name, str(data), str(rate), str(steps)]
    return timed(subprocess.run, command, env=env, check=True)[1]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--only", nargs="+", default=SOME, choices=models.REFERENCE)
    parser.add_argument("--all", action="store_true", help="run all eight posteriors")
    options = parser.parse_args()
    posteriors, numpyro_peer = Posteriors(options.posteriordb), peers.numpyro_or_none()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    names = list(models.REFERENCE) if options.all else options.only
    ratios: dict[str, list[float]] = {}

    def race(name: str, path: Path) -> list[str]:
        model, data, reference = posteriors.load(name)
        path.write_bytes(pickle.dumps(arrays := peers.as_arrays(data)))
        fits = [timed(cvvb.fit, model, seed=seed, progress=False) for seed in range(7)]
        warm, ours = statistics.median(seconds for _, seconds in fits), cold(FIT, name, path)
        rate, steps = peers.TUNED_SVI[name]
        theirs = cold(PYRO, name, path, rate, steps)
        ratios.setdefault("Pyro's SVI, both cold", []).append(theirs / ours)
        never = " (never arrives)" * (steps == peers.SVI_STEPS)
        cells = [name, f"{warm:.3f} s", f"{ours:.1f} s", f"{theirs:.1f} s{never}"]
        if numpyro_peer is None:
            return [*cells, "not installed", "not installed"]
        run = numpyro_peer.best_svi(name, arrays, peers.array_referee(reference), ARRIVED)
        theirs = cold(NUMPYRO, name, path, run.rate, run.steps)
        ratios.setdefault("NumPyro's SVI, both cold", []).append(theirs / ours)
        ratios.setdefault("NumPyro's SVI compiled, `fit` warm", []).append(run.seconds / warm)
        outcome = peers.outcome(run.steps, run.error)
        return [*cells, f"{run.seconds:.3f} s ({outcome})", f"{theirs:.1f} s"]

    header = ["model", "`fit`, warm", "`fit`, cold", "Pyro SVI, cold"]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data"
        rows = (race(name, path) for name in names)
        harness.print_table([*header, "NumPyro SVI, compiled", "NumPyro SVI, cold"], rows)
        imports = cold(IN_TORCH, names[-1], path)
        first = cold(FIT, names[-1], path, XDG_CACHE_HOME=folder)
    print(f"\nA process that only imports torch and Pyro takes {imports:.1f} s.")
    print(f"The first fit on a machine compiles the kernels: {names[-1]} then takes {first:.1f} s.")
    for peer, found in ratios.items():
        print(f"Geometric mean of peer / fit for {peer}: {statistics.geometric_mean(found):.2g}×")
    harness.report(
        {"cold, sooner than Pyro's SVI on each": min(ratios["Pyro's SVI, both cold"]) > 1}
    )


if __name__ == "__main__":
    main()

"""Installs a wheel, an sdist and a git URL in turn, away from the checkout, and fits a model."""

import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
USE = """
import importlib.resources, importlib.util, sys
import pyro, torch_cvvb as cvvb
assert cvvb.__file__.startswith(sys.prefix), cvvb.__file__
assert importlib.resources.files(cvvb).joinpath("py.typed").is_file()
assert not any(map(importlib.util.find_spec, ["matplotlib", "arviz", "scipy", "sklearn"]))
posterior = cvvb.fit(lambda: pyro.sample("x", pyro.distributions.Gamma(30.0, 2.0)), progress=False)
assert posterior.reliable and abs(posterior.sample(1000)["x"].mean() - 15) < 0.3
try:
    posterior.plot()
except ImportError as error:
    assert "pip install matplotlib" in str(error)
else:
    sys.exit("plot() worked without matplotlib")
"""

with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    python = folder / "env" / ("Scripts/python.exe" if os.name == "nt" else "bin/python")

    def run(*command: object) -> None:
        subprocess.run(list(map(str, command)), cwd=folder, check=True, stdout=subprocess.DEVNULL)

    run("git", "clone", "-q", ROOT, "clone")
    run(sys.executable, "-m", "build", "--outdir", "dist", "clone")
    venv.create(folder / "env", with_pip=True)
    for source in [*sorted((folder / "dist").iterdir()), f"git+{ROOT.as_uri()}"]:
        run(python, "-m", "pip", "install", source)
        run(python, "-c", USE)
        run(python, "-m", "pip", "uninstall", "-y", "torch_cvvb")
        print(f"installs and fits: {getattr(source, 'name', 'the git URL')}", flush=True)

"""The layers, the public names, and what a user without the extras gets."""

import ast
import graphlib
import importlib.metadata
import re
import subprocess
import sys
from pathlib import Path

import pytest

import torch_cvvb as cvvb

PACKAGE = Path(cvvb.__file__).parent
# Each folder imports only from those before it.
WITHOUT_PYRO = ["distributions", "vmap", "jit", "estimators", "natgrad", "laplace", "mcmc", "optim"]
LAYERS = [*WITHOUT_PYRO, "program", "elbo", "svi", "fitting", "posterior"]


def imports(path):
    """The absolute names of what a module imports."""
    package = path.relative_to(PACKAGE.parent).parent.parts
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else ()
            yield from (".".join(filter(None, [*base, node.module, a.name])) for a in node.names)


def imported_by(folder, pattern="**/*.py"):
    return [name for path in (PACKAGE / folder).glob(pattern) for name in imports(path)]


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_none_of_those_after_it(layer):
    later = [f"torch_cvvb.{other}" for other in LAYERS[LAYERS.index(layer) + 1 :]]
    forbidden = (*later, "pyro") if layer in WITHOUT_PYRO else tuple(later)
    found = imported_by(layer)
    assert found and not [name for name in found if name.startswith(forbidden)]


def test_there_is_no_import_circle():
    def name(path):
        return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        )

    modules = {name(path): path for path in PACKAGE.rglob("*.py")}
    graph = {
        module: {n if n in modules else n.rpartition(".")[0] for n in imports(path)} & set(modules)
        for module, path in modules.items()
    }
    order = list(graphlib.TopologicalSorter(graph).static_order())  # which raises at a circle
    assert order.index("torch_cvvb.program.model.model") < order.index("torch_cvvb.posterior.api")


@pytest.mark.parametrize(("one", "other"), [("model", "guide"), ("guide", "model")])
def test_densities_and_elbo_terms_share_only_pyros_rules(one, other):
    found = imported_by(f"program/{one}") + imported_by("program", "*.py")
    assert found and not [name for name in found if name.startswith(f"torch_cvvb.program.{other}")]


def test_only_one_module_uses_private_names_of_pyro():
    private = re.compile(r"(runtime|pyro[\w.]*|store(\(\))?)\._[A-Za-z]|from pyro.* import .*\b_")
    users = [path for path in PACKAGE.rglob("*.py") if private.search(path.read_text("utf-8"))]
    assert users == [PACKAGE / "program/private.py"]


def test_the_version_is_that_of_the_installed_package():
    assert cvvb.__version__ == importlib.metadata.version("torch_cvvb")


def test_only_one_module_uses_private_names_of_torch():
    private = re.compile(r"(?<![\w\"])torch(\.\w+)*\._[A-Za-z]")
    users = [path.name for path in PACKAGE.rglob("*.py") if private.search(path.read_text("utf-8"))]
    assert users == ["private.py"]


def test_the_public_names():
    public = {
        cvvb: "JitTraceCV_ELBO Learnable NaturalSVI Posterior TraceCV_ELBO distributions "
        "estimators expectation fit importance_weighted kl load measure_gradient optim wrap",
        cvvb.optim: "Learnable NaturalGradient StochasticRegression VariationalAdam",
        cvvb.distributions: "ExponentialFamily Family NoFisherError Wrapped register_family wrap",
        cvvb.estimators: "Covariance DeltaCV DisARM Draws Estimator GumbelSoftmax IdealCV Pathwise "
        "QuadraticCV Rebar Regression RegressionCV ScoreCV Simple Trapezoid attach "
        "default_estimator expectation importance_weighted kl",
    }
    for module, names in public.items():
        assert set(module.__all__) == set(names.split())
        assert all(hasattr(module, name) for name in module.__all__)


WITHOUT_EXTRAS = """
import sys
sys.modules.update(dict.fromkeys(["matplotlib", "arviz", "scipy", "sklearn", "pandas", "mlxtend"]))
import pyro, torch
def state():
    return (torch.distributions.Distribution._validate_args, torch.get_default_dtype(),
            torch.get_num_threads(), torch.get_rng_state().tolist())
before = state()
import torch_cvvb as cvvb
posterior = cvvb.fit(lambda: pyro.sample("x", pyro.distributions.Normal(2.0, 1.0)), seed=0)
posterior.summary()
assert posterior.reliable and state() == before
"""


def test_it_fits_with_only_the_required_packages_and_leaves_global_state(tmp_path):
    subprocess.run([sys.executable, "-c", WITHOUT_EXTRAS], cwd=tmp_path, check=True, timeout=300)

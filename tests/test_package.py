"""The layers, the public names, and what a user without the extras gets."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import torch_cvvb as cvvb

PACKAGE = Path(cvvb.__file__).parent
LAYERS = ["distributions", "estimators", "optim", "infer"]


def imports(path):
    """The absolute names of what a module imports."""
    package = path.relative_to(PACKAGE.parent).parent.parts
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else ()
            yield from (".".join(filter(None, [*base, node.module, a.name])) for a in node.names)


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_a_layer_imports_neither_pyro_nor_the_layers_below_it(layer):
    below = [f"torch_cvvb.{other}" for other in LAYERS[LAYERS.index(layer) + 1 :]]
    found = [name for path in (PACKAGE / layer).rglob("*.py") for name in imports(path)]
    assert found and not [name for name in found if name.startswith(("pyro", *below))]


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
    assert order.index("torch_cvvb.infer.program.model") < order.index("torch_cvvb.infer.fit.api")


@pytest.mark.parametrize("user", ["elbo", "svi", "fit"])
def test_the_reader_of_programs_knows_none_of_its_users(user):
    found = [name for path in (PACKAGE / "infer/program").rglob("*.py") for name in imports(path)]
    assert found and not [name for name in found if name.startswith(f"torch_cvvb.infer.{user}")]


def test_only_one_module_uses_private_names_of_torch():
    private = re.compile(r"(?<![\w\"])torch(\.\w+)*\._[A-Za-z]")
    users = [path.name for path in PACKAGE.rglob("*.py") if private.search(path.read_text("utf-8"))]
    assert users == ["private.py"]


def test_the_released_names_are_all_there():
    released = {
        cvvb: "JitTraceCV_ELBO Learnable NaturalSVI Posterior TraceCV_ELBO distributions "
        "estimators expectation fit importance_weighted kl load optim wrap",
        cvvb.optim: "Learnable NaturalGradient StochasticRegression",
        cvvb.distributions: "ExponentialFamily Family NoFisherError Wrapped register_family wrap",
        cvvb.estimators: "Covariance DeltaCV Draws Estimator IdealCV Pathwise QuadraticCV "
        "Regression RegressionCV ScoreCV Simple Trapezoid attach default_estimator expectation "
        "importance_weighted kl",
    }
    for module, names in released.items():
        assert sorted(module.__all__) == names.split()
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

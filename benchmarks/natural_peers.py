"""NaturalSVI on the models of py-irt and GPyTorch, against each package's own training.

It needs ``pip install gpytorch py-irt``. The data are generated.
"""

import math
import warnings
from collections.abc import Callable
from functools import partial

import gpytorch
import harness
import pyro
import torch
from natural_race import HEADER, SLACK, Race, restart, run
from py_irt.models import IrtModel
from pyro.infer import SVI, Trace_ELBO

import torch_cvvb as cvvb

# A model, a guide, and the package's own optimizer, ELBO and number of steps.
Peer = tuple[Callable, Callable, object, object, int]


def item_responses(kind: str, subjects: int = 100, items: int = 40) -> Peer:
    """Trained as by py-irt's defaults: 2,000 steps of Adam at 0.1."""
    who, what = torch.cartesian_prod(torch.arange(subjects), torch.arange(items)).unbind(1)
    slopes = (0.3 * torch.randn(items)).exp() if kind != "1pl" else torch.ones(items)
    chance = (slopes[what] * (torch.randn(subjects)[who] - torch.randn(items)[what])).sigmoid()
    edge = 0.25 * torch.rand(items)[what]
    chance = {"3pl": edge + (1 - edge) * chance, "4pl": (1 - edge) * chance}.get(kind, chance)
    irt = IrtModel.from_name(kind)(
        num_items=items, num_subjects=subjects, priors="hierarchical", device="cpu"
    )
    data = who, what, torch.bernoulli(chance)
    optim = pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.9999, "clip_norm": math.inf})
    return (
        partial(irt.get_model(), *data),
        partial(irt.get_guide(), *data),
        optim,
        Trace_ELBO(),
        2000,
    )


class Curve(gpytorch.models.PyroGP):
    def __init__(self, rows: int, inducing: int) -> None:
        q = gpytorch.variational.CholeskyVariationalDistribution(inducing)
        strategy = gpytorch.variational.VariationalStrategy(self, torch.linspace(0, 1, inducing), q)
        super().__init__(strategy, gpytorch.likelihoods.GaussianLikelihood(), rows, "curve")
        self.mean = gpytorch.means.ConstantMean()
        self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(1.5))

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


def gaussian_process(rows: int = 100, inducing: int = 20) -> Peer:
    """Trained with Adam at 0.1 and 256 particles along a plate, for 200 steps."""
    x = torch.linspace(0, 1, rows)
    y, gp = torch.sin(math.tau * x) + 0.2 * torch.randn(rows), Curve(rows, inducing)
    elbo = Trace_ELBO(256, max_plate_nesting=1, vectorize_particles=True, retain_graph=True)
    return partial(gp.model, x, y), partial(gp.guide, x, y), pyro.optim.Adam({"lr": 0.1}), elbo, 200


PEERS = {f"py-irt {kind}": partial(item_responses, kind) for kind in ("1pl", "2pl", "3pl", "4pl")}
PEERS["GPyTorch PyroGP"] = gaussian_process


def race(name: str) -> Race:
    """Both start from the same parameters, and the referee has the same noise for both."""

    def started(ours: bool) -> tuple[SVI, Callable[[], float], int]:
        restart(0)
        model, guide, optim, elbo, steps = PEERS[name]()
        referee = Trace_ELBO(2000, 1, vectorize_particles=True)
        if "irt" in name:  # which does not broadcast over a plate of particles
            referee = cvvb.TraceCV_ELBO(200)
        svi = cvvb.NaturalSVI(model, guide) if ours else SVI(model, guide, optim, elbo)
        return svi, lambda: referee.loss(model, guide), steps

    svi, score, steps = started(ours=False)
    checks = run(svi, score, -math.inf, steps, first=steps // 20)
    final = checks[-1].score
    own = next(check for check in checks if check.score < final + SLACK)
    svi, score, steps = started(ours=True)
    return Race(0.1, final, own, run(svi, score, final + SLACK, steps, 2 * own.seconds)[-1])


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--only", nargs="+", default=[""], help="such as '3pl' or 'GP'")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    cvvb.NaturalSVI(*item_responses("1pl", 3, 3)[:2]).step()  # imports are on neither clock
    targets = {}

    def row(name: str) -> list[str]:
        result = race(name)
        targets[f"{name}: the package's own loss, sooner"] = result.ratio > 1
        return [name, *result.cells()]

    names = [name for name in PEERS if any(part in name for part in options.only)]
    harness.print_table(["model", *HEADER], map(row, names))
    harness.report(targets)


if __name__ == "__main__":
    main()

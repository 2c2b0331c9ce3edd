"""The methods that vae.py compares, and the settings that its search found for them."""

from functools import partial

from pyro.infer import Trace_ELBO
from vae_models import MODELS
from vae_ours import Ours, OursWeighted, vectorised, weighted_trapezoid
from vae_peers import (
    RLOO,
    VIMCO,
    DisARM,
    DoubleCV,
    GumbelSoftmax,
    OrdinaryRLOO,
    StraightThrough,
    WeightedGumbelSoftmax,
)
from vae_training import Entry, Method, Setting

from torch_cvvb import JitTraceCV_ELBO, TraceCV_ELBO
from torch_cvvb.estimators import Trapezoid

TRAPEZOID = Method("`Trapezoid()`", partial(Ours, Trapezoid()), False, 1)
DEFAULT = Method("`kl`'s default", partial(Ours, None), True, 2)
GUMBEL = Method("Gumbel-softmax", GumbelSoftmax, False, 1)
STRAIGHT = Method("straight-through", StraightThrough, False, 1)
PLAIN = Method("RLOO", RLOO, True, 2)
ORDINARY = Method("RLOO by `torch.distributions`", OrdinaryRLOO, True, 2)
ANTITHETIC = Method("DisARM", DisARM, True, 2)
DOUBLE = Method("double control variates", DoubleCV, True, 2)
TRACE = Method("`Trace_ELBO`", partial(vectorised, Trace_ELBO), True, 1)
TRACE_CV = Method("`TraceCV_ELBO`", partial(vectorised, TraceCV_ELBO), True, 1)
JIT = Method("`JitTraceCV_ELBO`", partial(vectorised, JitTraceCV_ELBO), True, 1)

# On the importance-weighted bound. An upper layer inside it would bias the two unbiased ones.
WEIGHTED_TRAPEZOID = Method("`importance_weighted` with `Trapezoid`", weighted_trapezoid, False, 1)
WEIGHTED_GUMBEL = Method("weighted Gumbel-softmax", WeightedGumbelSoftmax, False, 1)
WEIGHTED_DEFAULT = Method("`importance_weighted`'s default", partial(OursWeighted, None), True, 2)
WEIGHTED_PLAIN = Method("VIMCO", VIMCO, True, 2)

UNBIASED_PEERS = (PLAIN, ANTITHETIC, DOUBLE)
LONG_ENOUGH = 15  # The seconds from which the long runs' settings are the nearer.

# The settings at 60 s. docs/vae.md says how far they were searched.
LONG: list[Entry] = [
    (TRAPEZOID, {"rate": 0.004, "draws": 1}),
    (GUMBEL, {"rate": 0.004, "draws": 1, "temperature": 0.35, "exact_kl": True}),
    (STRAIGHT, {"rate": 0.008, "draws": 1, "exact_kl": False}),
    (DEFAULT, {"rate": 0.008, "draws": 4}),
    (DOUBLE, {"rate": 0.008, "draws": 4, "exact_kl": False}),
    (PLAIN, {"rate": 0.008, "draws": 4, "exact_kl": False}),
    (ANTITHETIC, {"rate": 0.008, "draws": 4, "exact_kl": False}),
]
# Where Gumbel-softmax does better with others: on two of the models, and on all of them at 3 s.
WARMER = {"temperature": 0.5, "exact_kl": False}
LONG_GUMBEL: dict[str, Setting] = {
    "categorical": WARMER | {"rate": 0.008},
    "two-layer": {"exact_kl": False},
}
QUICK_GUMBEL: dict[str, Setting] = {"categorical": {"temperature": 0.7, "exact_kl": True}}

# Each method's rate and draws at 3 s, for each model.
QUICK = {
    TRAPEZOID: [(0.016, 1), (0.016, 1), (0.016, 1)],
    GUMBEL: [(0.016, 1), (0.016, 1), (0.016, 1)],
    STRAIGHT: [(0.032, 1), (0.016, 2), (0.032, 1)],
    DEFAULT: [(0.016, 2), (0.016, 4), (0.016, 4)],
    DOUBLE: [(0.016, 4), (0.016, 4), (0.016, 2)],
    PLAIN: [(0.016, 4), (0.016, 4), (0.016, 4)],
    ANTITHETIC: [(0.016, 2), (0.016, 2), (0.016, 2)],
    TRACE_CV: [(0.016, 4), (0.016, 4), (0.016, 4)],
}


def weighted_entries(name: str, seconds: float) -> list[Entry]:
    """The methods that train on the importance-weighted bound, and their settings."""
    shared = {"rate": 0.008 if seconds >= LONG_ENOUGH else 0.016, "draws": 4}
    share, temperature = (0.75, 0.7) if name == "categorical" else (0.5, 0.5)
    entries = [
        (WEIGHTED_TRAPEZOID, shared | {"straight_through": share}),
        (WEIGHTED_GUMBEL, shared | {"temperature": temperature}),
    ]
    unbiased = [] if name == "two-layer" else [WEIGHTED_DEFAULT, WEIGHTED_PLAIN]
    return entries + [(method, shared) for method in unbiased]


def entries_for(name: str, seconds: float) -> tuple[list[Entry], bool]:
    """The methods and settings for a model, and whether they are those of the long runs."""
    is_long, settings = seconds >= LONG_ENOUGH, dict(LONG)
    changes = LONG_GUMBEL.get(name, {}) if is_long else WARMER | QUICK_GUMBEL.get(name, {})
    settings[GUMBEL] = settings[GUMBEL] | changes
    if is_long:
        return list(settings.items()), True
    entries = []
    for method, choices in QUICK.items():
        rate, draws = choices[MODELS.index(name)]
        entries.append((method, settings.get(method, {}) | {"rate": rate, "draws": draws}))
    return entries, False

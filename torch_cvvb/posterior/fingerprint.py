"""Checks that a saved posterior means the same under the arguments that are passed to `load`.

A file holds q in unconstrained space. The model turns that into values, by the sites' bounds, by
``poutine.reparam`` and by drawing the summed-out sites, and each of those may read the data. So the
file also holds a few draws together with what the fitted model made of them.
"""

import math
import os
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..fitting.families.approximation import Approximation
from ..program.dependencies import Tracker
from ..program.mapping import validation
from ..program.model.runner import Runner, per_draw
from ..program.model.sites import Tensors
from ..program.model.values import counted_entries, site_values
from ..program.supports import bounds, support_of
from ..vmap.random_state import seeded
from .outline import outline_of

__all__ = ["DRAWS", "check", "check_by_elbo", "take"]

DRAWS = 3
# A value may differ by this share of its range over the draws, plus this many rounding errors.
_SHARE, _ROUNDING = 0.01, 16
# For a file without a fingerprint: the draws that estimate the log weights, the share of them in
# each tail that is ignored, and the slack in nats and relative to the ELBO.
_ELBO_DRAWS, _TAIL, _NATS, _RELATIVE = 64, 0.1, 1.0, 1e-3

_CAUSES = {
    "values": "its support, or the prior that it is reparameterised by, depends on them",
    "ends": "the values that it can take depend on them",
    "masks": "they mask other entries of it",
    "sums": "it is summed out, and so is drawn given the data",
}
_ADVICE = "Pass load the arguments that were fitted, and give new ones to predict."


def take(model: Runner, draws: Tensors, params: Tensors) -> dict[str, Any] | None:
    """The fingerprint of a model at these draws. Values that equal their draws are left out."""
    try:
        found = _measure(model, draws, params)
    except torch.linalg.LinAlgError:  # a q that has not converged must be saved all the same
        return None
    values = found["values"]
    found["values"] = {n: x for n, x in values.items() if not (n in draws and x.equal(draws[n]))}
    return {"draws": draws, "precision": model.precision, **found}


def check(path: str | os.PathLike, model: Runner, saved: Mapping[str, Any]) -> None:
    """Raises a ``ValueError`` unless the model, with its present parameters, matches the file."""
    draws = {name: _like(x, model.sites[name].start) for name, x in saved["draws"].items()}
    found = _measure(model, draws, model.parameter_values())
    rounding = _ROUNDING * max(saved["precision"], model.precision)
    for kind, cause in _CAUSES.items():
        expected = saved["draws"] | saved[kind] if kind == "values" else saved[kind]
        for name, now in found[kind].items():
            if name not in expected or not _agree(expected[name], now.cpu(), rounding):
                raise ValueError(
                    f"These arguments would change the posterior of site '{name}' in the file "
                    f"'{path}': {cause}. {_ADVICE}"
                )


def check_by_elbo(path: str | os.PathLike, q: Approximation, saved: Mapping[str, float]) -> None:
    """What can be checked in a file without a fingerprint, as of version 1 or 2.

    Its ELBO shows whether the data are the fitted ones, but not whether a bound has moved. With
    other data, a site that is seen to read them raises, and one that might do so warns.
    """
    model, params = q.target, q.target.parameter_values()
    rewritten = outline_of(model, params).auxiliaries
    bounded = [name for name, site in model.sites.items() if bounds(site.support)]
    if not (exposed := [*model.structure.summed, *bounded, *rewritten]) or _same_data(q, saved):
        return
    certain = [*model.structure.summed, *_bounded_by_arguments(model, bounded)]
    problem = (
        f"The ELBO in the file '{path}' shows that these are not the data that were fitted. The "
        f"posterior of site '{(certain or exposed)[0]}' {'depends' if certain else 'may depend'} "
        f"on them, and this file cannot show whether it has moved. {_ADVICE}"
    )
    if certain:
        raise ValueError(problem)
    warnings.warn(f"{problem} Or do that once, and save it again.", stacklevel=3)


def _measure(model: Runner, draws: Tensors, params: Tensors) -> dict[str, Tensors]:
    """What the model makes of the draws, under the keys of ``_CAUSES``."""
    latent, summed = model.structure.latent, model.structure.summed
    found = {kind: Tensors() for kind in _CAUSES}
    rewritten = outline_of(model, params).auxiliaries
    with validation(False), seeded(0), torch.no_grad():
        # Fixed labels, since random ones would depend on the version of torch.
        labelled = draws | {n: s.start.expand(DRAWS, *s.start.shape) for n, s in summed.items()}
        values = site_values(model, labelled, params, rewritten)
        found["values"] = {name: x for name, x in values.items() if name not in summed}
        for name, site in latent.items():
            if site.discrete:
                ends = (getattr(site.support, end, 0) for end in ("lower_bound", "upper_bound"))
                rows = [torch.as_tensor(end).cpu().reshape(1, -1) for end in ends]
                found["ends"][name] = torch.cat(rows, 1)
        if idle := [name for name, site in latent.items() if site.idle]:
            found["masks"] = counted_entries(model, idle, labelled, params)[1]
        if (sums := list(model.structure.summation.absorbed)) and not model.random:
            terms = model.read(
                draws, lambda run: {n: run.terms[n] for n in sums}, model.locate_term, params=params
            )
            found["sums"] = {name: per_draw(term.double().abs()) for name, term in terms.items()}
    return found


def _agree(saved: Tensor, found: Tensor, rounding: float) -> bool:
    if saved.shape != found.shape:
        return False
    saved, found = saved.double(), found.double()
    finite = saved.nan_to_num(0, 0, 0)
    tolerance = _SHARE * (finite.amax(0) - finite.amin(0)) + rounding * finite.abs()
    same = saved.isclose(found, 0, 0, equal_nan=True)
    return bool((same | ((saved - found).abs() <= tolerance)).all())


def _like(x: Tensor, start: Tensor) -> Tensor:
    return x.to(start.device, start.dtype if x.is_floating_point() else x.dtype)


def _same_data(q: Approximation, saved: Mapping[str, float]) -> bool:
    """Whether the bulk of the log weights meets the interval from the ELBO to the log evidence."""
    low, high = saved["elbo"], saved["log_evidence"]
    if not math.isfinite(low + high):
        return True
    draws, log_q = q.sample(_ELBO_DRAWS)
    weights = (q.target.log_density(draws) - log_q).nan_to_num(-math.inf).sort().values
    tail, slack = int(_TAIL * _ELBO_DRAWS), _NATS + _RELATIVE * abs(low)
    return bool(weights[-1 - tail] >= low - slack and weights[tail] <= high + slack)


def _bounded_by_arguments(model: Runner, names: list[str]) -> list[str]:
    """Those of these sites whose bounds are computed from a tensor among the arguments."""
    start = {name: x[0] for name, x in model.scatter(1, width=0.0).items()}
    start |= {name: site.start for name, site in model.structure.summed.items()}
    with Tracker() as tracker:
        tracker.inherit([*model.args, *model.kwargs.values()], frozenset({"data"}))
        marked = {name: tracker.mark(x, name) for name, x in start.items()}
        messages = model.run(marked, score=False).messages
    return [n for n in names if "data" in tracker.parents(bounds(support_of(messages[n]["fn"])))]

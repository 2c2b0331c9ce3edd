"""Tells the user what each site got, and which site made a step go wrong."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from pyro.infer.util import is_validation_enabled
from pyro.util import warn_if_inf, warn_if_nan
from torch import Tensor

from ..estimators.surrogate import Memory
from ..estimators.weights import variance_ratio
from ..private import is_mapped
from .controls import Choice
from .runs import Run

__all__ = ["SiteReport", "explain_loss", "site_reports", "warn_skipped"]


class SiteReport(NamedTuple):
    """What :class:`TraceCV_ELBO` did at one of the guide's sites.

    Attributes:
        estimator: The name of the site's estimator, ``"Delta"`` for a site that only passes on
            other draws, or ``"Enumerated"`` for one that is summed over.
        variance_ratio: An estimate, over recent steps, of how many times larger the variance would
            be without the site's baseline and control variates. It is NaN for an estimator that
            keeps no record.
    """

    estimator: str
    variance_ratio: float


def site_reports(choices: Mapping[str, Choice], memory: Memory) -> dict[str, SiteReport]:
    """Reads each site's variance ratio from the moments that set its weights."""
    reports = {}
    for name, (estimator, key, position) in choices.items():
        state, ratio = memory.states.get(key or "", {}), 1.0 if key is None else math.nan
        if state:
            ratios = (
                variance_ratio(state["moments"]).flatten().tolist() if "moments" in state else [1]
            )
            ratio = ratios[position or 0]
        if "squares" in state and state["squares"][0] > 0:
            ratio *= (state["squares"][0] / state["squares"][1]).item()
        reports[name] = SiteReport(estimator, ratio)
    return reports


def explain_loss(runs: Sequence[Run], loss: Tensor) -> None:
    """For a loss that is not finite, raises or warns with the name of the site to blame."""
    if is_validation_enabled():
        for term, sums in (pair for run in runs for pair in run.sums):
            total, value = sums.detach().sum(), term.site["value"]
            if total.isfinite():
                continue
            is_data = (
                term.site["is_observed"] and isinstance(value, Tensor) and not is_mapped(value)
            )
            if is_data and not value.requires_grad and not value.isfinite().all():
                raise ValueError(
                    f"The value observed at site '{term.name}' has NaN or infinite entries. Remove "
                    "them, or hide them with obs_mask or poutine.mask."
                )
            warn_if_nan(total, f"log_prob_sum at site '{term.name}'")
            warn_if_inf(total, f"log_prob_sum at site '{term.name}'", allow_neginf=True)
    warn_if_nan(loss, "loss")


def warn_skipped(runs: Sequence[Run]) -> None:
    """Says that a step's gradient was withheld, and where the density failed, if it did."""
    names = {term.name for run in runs for term, sums in run.sums if not sums.isfinite().all()}
    where = f" The log density was not finite at {sorted(names)}." if names else ""
    warnings.warn(
        f"TraceCV_ELBO met a NaN or infinite gradient, and left it out of this step.{where} "
        "If this goes on, lower the learning rate, and check that the guide keeps to the "
        "model's support.",
        stacklevel=4,
    )

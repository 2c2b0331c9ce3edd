"""What to tell the user about each way in which a fit can fail."""

from .correction import TOLERANCE, Examination
from .stages import Stage
from .weights import Diagnostics

__all__ = [
    "RANDOM",
    "STILL_RISING",
    "after_chains",
    "improper",
    "not_converged",
    "other_mode",
    "rounded",
    "unresolved",
    "wall",
]

_NOT_RELIABLE = "The fit is not reliable:"

RANDOM = (
    f"{_NOT_RELIABLE} the model's density is random, so its errors cannot be measured. If the "
    "model picks its own minibatch, let pyro.plate do that with subsample_size. Put networks with "
    "dropout in eval mode."
)
STILL_RISING = (
    f"{_NOT_RELIABLE} this may be a local optimum. The posterior has many modes, and new starts "
    "were still finding better ones when the search ended. Compare the ELBO across seeds, or "
    "tighten the priors."
)


def not_converged(problem: str, rounding: str = "") -> str:
    """For a fit that did not stop by itself."""
    aside = f" Also, {rounding}: use float64." if rounding else ""
    return f"The fit has not converged. {problem}{aside}"


def improper(site: str) -> str:
    """For a density that is flat along a site."""
    return (
        f"The density does not fall off along site '{site}', so the posterior is improper. "
        "Give that site a proper prior."
    )


def unresolved(site: str) -> str:
    """For a spread that is lost in the rounding of the values."""
    return (
        f"Site '{site}' is pinned down more finely than its dtype can resolve. Either the "
        "posterior is improper along some direction, or the model needs float64."
    )


def wall(culprit: str) -> str:
    """For draws at which the model has no density."""
    return (
        f"{_NOT_RELIABLE} at some of its draws {culprit}. If that is a hard limit, declare it as "
        "the support of a prior."
    )


def rounded(problem: str) -> str:
    """For what rounding has spoilt. Empty if that is nothing."""
    return problem and f"{_NOT_RELIABLE} {problem}. Use float64, or take constants out of it."


def other_mode(site: str, share: float) -> str:
    """For mass at modes that q leaves out."""
    return (
        f"{_NOT_RELIABLE} about {100 * share:.2g}% of the posterior lies at other modes, which "
        f"differ most in site '{site}'. Try family='mixture', or a prior that allows only one."
    )


def after_chains(found: Examination, refine: bool | str, diagnostics: Diagnostics) -> str:
    """For how the chains ended. Empty if all is well."""
    stage = found.stage
    if found.outcome == "sound":
        if found.adopted or not diagnostics.missed:
            return ""
        return (
            f"{_NOT_RELIABLE} about {diagnostics.missed:.0%} of the posterior lies at discrete "
            "values it misses. Mark those sites for enumeration, so that they are summed out."
        )
    if stage is None or found.outcome == "interrupted":
        return (
            f"{_NOT_RELIABLE} it was interrupted before its errors were known. Call resume() on "
            "the result to measure them."
        )
    if found.outcome == "poor q":
        return f"{_NOT_RELIABLE} {_worst(stage)}.{_cause(stage)} With refine=True it is corrected."
    if found.outcome == "heavy tail":
        site = stage.names[int(stage.of_draws.noise.amax(1).argmax())]
        return (
            f"{_NOT_RELIABLE} site '{site}' has so heavy a tail that its sd cannot be measured, "
            f"and may be infinite.{_cause(stage)} Go by its quantiles, or give it a lighter prior."
        )
    site = max(stage.slowness, key=stage.slowness.__getitem__)
    known = f" In q, {_worst(stage)} or more." if stage.of_q.errors.max() > TOLERANCE else ""
    more = "Try MCMC on a reparameterised model." if refine is True else "refine=True runs them on."
    return (
        f"{_NOT_RELIABLE} the chains that measure its errors had not settled, least of all at site "
        f"'{site}', when their budget ran out.{known}{_cause(stage)} {more}"
    )


def _worst(stage: Stage) -> str:
    row, column = divmod(int(stage.of_q.errors.argmax()), 2)
    site, error = stage.names[row], float(stage.of_q.errors[row, column])
    if column:
        return f"the log of an sd of site '{site}' is off by {error:.2f}"
    return f"a mean of site '{site}' is off by {error:.2f} sd"


def _cause(stage: Stage) -> str:
    if stage.funnel is None:
        return ""
    return (
        f" The posterior is a funnel at site '{stage.funnel}'. The other of the centred and "
        "non-centred forms may cure it (LocScaleReparam)."
    )

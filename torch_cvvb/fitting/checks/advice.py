"""What to tell the user about each way in which a fit can fail."""

from .correction import TOLERANCE, Examination
from .measurement import Measurement
from .weights import Diagnostics

__all__ = [
    "RANDOM",
    "ROUGH",
    "STILL_RISING",
    "UNCHECKED",
    "after_examination",
    "at_end_of_range",
    "cancellation",
    "improper",
    "non_finite",
    "not_converged",
    "other_mode",
    "symmetry",
    "too_large",
    "unreliable",
    "unresolved",
]

_NOT_RELIABLE = "The fit is not reliable:"

RANDOM = (
    f"{_NOT_RELIABLE} the model's density is random, so its errors cannot be measured. If the "
    "model picks its own minibatch, let pyro.plate do that with subsample_size. Put networks with "
    "dropout in eval mode."
)
STILL_RISING = (
    f"{_NOT_RELIABLE} the posterior has many modes, and new ones that hold mass were still turning "
    "up when the search ended. Compare the ELBO across seeds, or tighten the priors."
)
UNCHECKED = "The fit was not checked, since check=False. Call resume() on the result to check it."
ROUGH = (
    "the log density is noisy or has steps over a small fraction of an sd, which hides how well q "
    "fits."
)


def not_converged(problem: str, aside: str = "") -> str:
    """For a fit that did not stop by itself."""
    return f"The fit has not converged. {problem}" + (aside and f" Also, {aside}")


def unreliable(reason: str) -> str:
    """For a converged fit. Empty if there is no reason."""
    return reason and f"{_NOT_RELIABLE} {reason}"


def improper(site: str) -> str:
    """For a density that is flat along a site."""
    return (
        f"The density does not fall off along site '{site}', so the posterior is improper. "
        "Give that site a proper prior."
    )


def unresolved(site: str, flat_prior: bool, single: bool) -> str:
    """For a spread that is lost in the rounding of the values."""
    remedy = "Use float64, or centre and scale it." if single else "Centre and scale it."
    doubt = " With a flat prior or a factor, check too that the posterior is proper." * flat_prior
    return f"Site '{site}' is pinned down more finely than its dtype can resolve. {remedy}{doubt}"


def non_finite(fault: str) -> str:
    """For draws at which the model has no density."""
    return (
        f"{_NOT_RELIABLE} at some of its draws {fault}. If that is a hard limit, declare it as "
        "the support of a prior."
    )


def too_large(single: bool) -> str:
    """For a density whose values are further apart than a nat."""
    remedy = "Use float64, or take" if single else "Take"
    return (
        "the log density is too large for its dtype to show how well q fits. "
        f"{remedy} constants out of it."
    )


def at_end_of_range(site: str) -> str:
    """For a probability that has been rounded to 0 or 1."""
    return f"site '{site}' is nearer to an end of its range than its dtype resolves. Use float64."


def cancellation(site: str, nats: float) -> str:
    """For rounding error that a run in float64 has shown."""
    return (
        f"the log density of site '{site}' has a rounding error of {nats:.2g} nats, as from "
        "cancellation between large numbers. Use float64, or centre the data."
    )


def symmetry(kind: str, sites: list[str]) -> str:
    """For a symmetry of the density that the draws do not have."""
    names = " and ".join(f"'{site}'" for site in sites)
    remedy = "a lower triangular matrix of loadings" if kind == "rotation" else "a positive prior"
    return (
        f"a {kind} of {names} leaves the density unchanged, and the draws cover only a part of "
        f"that symmetry. What does not depend on it may still be right. Remove it, as by {remedy}."
    )


def other_mode(site: str, share: float) -> str:
    """For mass at modes that q leaves out."""
    return (
        f"{_NOT_RELIABLE} about {100 * share:.2g}% of the posterior lies at other modes, which "
        f"differ most in site '{site}'. Try family='mixture', or a prior that allows only one."
    )


def after_examination(result: Examination, refine: bool | str, diagnostics: Diagnostics) -> str:
    """For how the measurement of the errors ended. Empty if all is well."""
    found = result.found
    if result.outcome == "sound":
        if result.adopted or not diagnostics.missed:
            return ""
        return (
            f"{_NOT_RELIABLE} about {diagnostics.missed:.0%} of the posterior lies at discrete "
            "values it misses. Mark those sites for enumeration, so that they are summed out."
        )
    if found is None or result.outcome == "interrupted":
        return (
            f"{_NOT_RELIABLE} it was interrupted before its errors were known. Call resume() on "
            "the result to measure them."
        )
    if result.outcome == "poor q":
        return f"{_NOT_RELIABLE} {_worst(found)}.{_funnel(found)} With refine=True it is corrected."
    if result.outcome == "heavy tail":
        site = found.names[int(found.of_draws.noise.amax(1).argmax())]
        return (
            f"{_NOT_RELIABLE} site '{site}' has so heavy a tail that its sd cannot be measured, "
            "and may be infinite. Go by its quantiles, or give it a lighter prior."
        )
    site, (ess, r_hat) = min(found.convergence.items(), key=lambda item: item[1])
    known = f" In q, {_worst(found)} or more." if found.worst_of_q > TOLERANCE else ""
    more = "Try MCMC on a reparameterised model." if refine is True else "refine=True runs them on."
    if result.outcome == "divergent":
        share = found.divergences / found.trajectories
        state = f"had {found.divergences:,} divergences, {share:.1%} of their trajectories,"
    else:
        state = "had not settled"
    return (
        f"{_NOT_RELIABLE} the HMC chains that measure its errors {state} when their budget ran "
        f"out. Site '{site}' mixes worst, with an ESS of {ess:.0f} and an R-hat of {r_hat:.2f}."
        f"{known} {more}"
    )


def _worst(found: Measurement) -> str:
    assert found.of_q is not None
    row, column = divmod(int(found.of_q.errors.argmax()), 2)
    site, error = found.names[row], float(found.of_q.errors[row, column])
    if column:
        return f"the log of an sd of site '{site}' is off by {error:.2f}"
    return f"a mean of site '{site}' is off by {error:.2f} sd"


def _funnel(found: Measurement) -> str:
    if found.funnel is None:
        return ""
    return (
        f" The posterior is a funnel at site '{found.funnel}': across its range, another site's "
        "conditional sd changes severalfold."
    )

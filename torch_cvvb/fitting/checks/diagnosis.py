"""What is known of a fit's quality."""

import warnings
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from ... import deadline
from ...program.model.sites import Tensors
from .weights import Diagnostics

__all__ = ["Correction", "Diagnosis"]


class Correction(NamedTuple):
    """A pool of corrected draws, in random order and in q's form.

    Attributes:
        effective: Their ESS, at the slowest site.
        places: ``(chains, draws)``: where in the pool each chain's successive draws are, if
            chains ran. Short chains are joined end to end.
    """

    draws: Tensors
    effective: float
    places: Tensor | None = None


@dataclass
class Diagnosis:
    """``problem`` is empty if the fit has converged, and ``advice`` if it is reliable too.

    Attributes:
        errors: For each site that was measured, the worst error of a mean, in sds, and of a log sd.
        correction: The draws that replace q's, if any do. The errors are then theirs.
        logged: The sites that have no variance, so that their errors are of their logarithms.
        divergences: How many of HMC's kept trajectories diverged.
        convergence: For each latent site, if chains ran, its least ESS and its largest R-hat.
    """

    history: list[float]
    diagnostics: Diagnostics
    problem: str
    advice: str
    errors: dict[str, tuple[float, float]] = field(default_factory=dict)
    correction: Correction | None = None
    logged: list[str] = field(default_factory=list)
    divergences: int = 0
    convergence: dict[str, tuple[float, float]] = field(default_factory=dict)

    def conclude(self, checked: bool) -> None:
        """Notes a time limit that has passed, and warns the caller of the public function.

        A fit that was not to be ``checked`` warns only if it has not converged.
        """
        if self.advice and deadline.expired():
            self.advice = self.advice.replace("was interrupted", "was interrupted by max_seconds")
        if self.advice and (checked or self.problem):
            warnings.warn(self.advice, stacklevel=3)

"""`fit`, and the posterior that it returns."""

from .api import fit
from .result.posterior import Posterior, load

__all__ = ["Posterior", "fit", "load"]

"""`fit`, and the posterior that it returns."""

from .api import fit
from .posterior import Posterior, load

__all__ = ["Posterior", "fit", "load"]

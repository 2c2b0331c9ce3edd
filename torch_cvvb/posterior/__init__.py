"""`fit`, and the posterior that it returns: its draws, guide, reports and storage."""

from .api import fit
from .posterior import Posterior, load

__all__ = ["Posterior", "fit", "load"]

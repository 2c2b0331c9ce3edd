"""A drop-in ELBO for Pyro, with control variates and all particles in one pass."""

from .report import SiteReport
from .trace_cv import TraceCV_ELBO

__all__ = ["SiteReport", "TraceCV_ELBO"]

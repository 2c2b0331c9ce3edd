"""A drop-in ELBO for Pyro, with control variates and all particles in one pass."""

from .jit import JitTraceCV_ELBO
from .report import SiteReport
from .trace_cv import TraceCV_ELBO

__all__ = ["JitTraceCV_ELBO", "SiteReport", "TraceCV_ELBO"]

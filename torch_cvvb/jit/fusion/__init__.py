"""Replays a tape as fused loops, which a small library of compiled kernels interprets.

``torch.compile`` needs seconds for each small program and minutes for an unrolled ODE solver. Here
the one compilation serves every program, and preparing a tape takes about as long as recording it.
"""

from .errors import CannotFuseError
from .player import fused

__all__ = ["CannotFuseError", "fused"]

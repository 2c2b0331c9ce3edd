"""Distributions that know their score and Fisher matrix."""

from . import discrete, gamma, gaussian, numerical  # noqa: F401  (each registers its families)
from .family import ExponentialFamily, Family, NoFisherError
from .registry import register_family
from .wrapped import Wrapped, wrap

__all__ = ["ExponentialFamily", "Family", "NoFisherError", "Wrapped", "register_family", "wrap"]

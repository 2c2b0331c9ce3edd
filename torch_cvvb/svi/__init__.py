"""Stochastic variational inference by natural gradients, for a guide of the user's own."""

from .natural_svi import NaturalSVI

__all__ = ["NaturalSVI"]

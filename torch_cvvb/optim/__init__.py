"""Optimizers that move a distribution by regression, in its own geometry."""

from .learnable import Learnable
from .natural_gradient import NaturalGradient
from .stochastic_regression import StochasticRegression

__all__ = ["Learnable", "NaturalGradient", "StochasticRegression"]

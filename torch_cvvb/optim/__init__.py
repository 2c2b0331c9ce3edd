"""Torch optimizers that fit a `Learnable`, or a Gaussian over a network's weights."""

from .learnable import Learnable
from .natural_gradient import NaturalGradient
from .stochastic_regression import StochasticRegression
from .variational_adam import VariationalAdam

__all__ = ["Learnable", "NaturalGradient", "StochasticRegression", "VariationalAdam"]

"""Estimators of the gradient of an expectation under q."""

from .base import Draws, Estimator, attach
from .componentwise import IdealCV, ScoreCV
from .default import default_estimator
from .delta import DeltaCV
from .disarm import DisARM
from .gumbel import GumbelSoftmax
from .importance import importance_weighted
from .objectives import expectation, kl
from .plain import Covariance, Pathwise, Simple
from .quadratic import QuadraticCV
from .rebar import Rebar
from .regression import Regression, RegressionCV
from .trapezoid import Trapezoid

__all__ = [
    "Covariance",
    "DeltaCV",
    "DisARM",
    "Draws",
    "Estimator",
    "GumbelSoftmax",
    "IdealCV",
    "Pathwise",
    "QuadraticCV",
    "Rebar",
    "Regression",
    "RegressionCV",
    "ScoreCV",
    "Simple",
    "Trapezoid",
    "attach",
    "default_estimator",
    "expectation",
    "importance_weighted",
    "kl",
]

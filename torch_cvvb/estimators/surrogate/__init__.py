"""Surrogates of the cost that are learned from earlier steps, and the controls they give.

A *control* is a change to the gradient whose mean is zero, whatever the surrogate has learned. All
that is learned lives in a dictionary of tensors, whose entries are replaced and never written to:
a shallow copy is a snapshot, and a step that goes wrong is undone by dropping its copy.
"""

from .families import Layers, Recipe, recipe_for
from .memory import Memory, Push, State, all_finite
from .paths import Path
from .pathwise import pathwise_controls
from .score import baselined, score_gradient, wants_gradients
from .statistics import Statistics

__all__ = [
    "Layers",
    "Memory",
    "Path",
    "Push",
    "Recipe",
    "State",
    "Statistics",
    "all_finite",
    "baselined",
    "pathwise_controls",
    "recipe_for",
    "score_gradient",
    "wants_gradients",
]

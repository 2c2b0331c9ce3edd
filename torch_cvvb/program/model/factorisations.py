"""Keeps a matrix that cannot be factorised at one trial point from ending the fit."""

from collections.abc import Callable
from typing import TypeVar

import torch

from ...vmap.singular import NaNIfSingular

__all__ = ["despite_singular"]

Result = TypeVar("Result")


def despite_singular(run: Callable[[], Result]) -> Result:
    """The result of a call, made again with NaN for a failed factorisation if one has failed.

    The first call is an ordinary one, since a model may catch the error itself.
    """
    try:
        return run()
    except torch.linalg.LinAlgError:
        with NaNIfSingular():
            return run()

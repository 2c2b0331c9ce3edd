"""Runs a program written for one draw on many draws, in one pass where it can."""

import random
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import cast

import numpy as np
import pyro
import torch
from pyro.poutine import runtime
from torch import Tensor
from torch.distributions import Distribution

__all__ = ["Mapper", "is_mapped", "unmapped", "validation"]

Tensors = dict[str, Tensor]
Program = Callable[[Tensors], Tensors]

_SLOW_PATH = re.compile("There is a performance drop")


class Mapper:
    """Applies a function of one draw to many: with ``torch.vmap``, or else in a loop.

    A function that branches on a drawn value, calls ``.item()`` on it, writes it into a buffer or
    takes random numbers from Python or NumPy cannot be mapped. The first such call warns, and
    all later ones loop. An exception that is the function's own is raised as it is.

    Arguments:
        validate: Whether distributions go on checking their arguments, if they do so outside.

    Attributes:
        mapped: False once the function has proved unmappable.

    Example:
        >>> Mapper()(lambda draw: {"y": draw["x"].sum()}, {"x": torch.ones(3, 2)}, 3)
        {'y': tensor([2., 2., 2.])}
    """

    def __init__(self, validate: bool = False) -> None:
        self.validate = validate
        self.mapped = True

    def __call__(self, fn: Program, inputs: Mapping[str, Tensor], size: int) -> Tensors:
        """Returns the results of ``fn`` on each of ``size`` draws, stacked on dimension 0."""
        batches = self.batches(fn, inputs, size)
        if len(batches) == 1:
            return batches[0]
        return {key: torch.cat([batch[key] for batch in batches]) for key in batches[0]}

    def batches(self, fn: Program, inputs: Mapping[str, Tensor], size: int) -> list[Tensors]:
        """Returns one batch of ``size`` results, or ``size`` batches of one, which may differ."""
        if not self.mapped:
            return self._loop(fn, inputs, size)
        try:
            return [self._map(fn, inputs, size)]
        except Exception as error:
            failure = error

        batches = self._loop(fn, inputs, size)
        try:
            self._map(fn, inputs, size)
        except Exception as error:
            self.mapped = False
            reason = str(error).partition("\n")[0].partition(". ")[0]
            warnings.warn(
                "This program cannot be mapped over its draws, so they run in a loop: the results "
                f"are the same, but slower. Mapping failed with {type(error).__name__}: {reason}",
                stacklevel=2,
            )
        else:
            # It maps after all. vmap's refusals are RuntimeErrors, and the loop has cured this one
            # by creating a parameter. Anything else is the function's own, on unlucky draws.
            if not isinstance(failure, RuntimeError):
                raise failure
        return batches

    def _map(self, fn: Program, inputs: Mapping[str, Tensor], size: int) -> Tensors:
        generators = _foreign_generators()
        with self._validation(), _pyro_stack_restored(), _slow_paths_silenced():
            # The index gives vmap its size when there are no inputs.
            mapped = torch.vmap(lambda _, draw: fn(draw), randomness="different")
            results = mapped(torch.arange(size), dict(inputs))
        if _foreign_generators() != generators:
            raise RuntimeError("all draws would share one random number from Python or NumPy")
        return results

    def _loop(self, fn: Program, inputs: Mapping[str, Tensor], size: int) -> list[Tensors]:
        with self._validation():
            results = [fn({key: value[i] for key, value in inputs.items()}) for i in range(size)]
        return [{key: value[None] for key, value in result.items()} for result in results]

    @contextmanager
    def _validation(self) -> Iterator[None]:
        if self.validate:
            yield
        else:
            with validation(False):
                yield


def is_mapped(tensor: Tensor) -> bool:
    """Whether this is a tensor inside the map that may differ from draw to draw."""
    return torch._C._functorch.is_batchedtensor(tensor)


def unmapped(tensor: Tensor) -> Tensor:
    """The ordinary tensor that holds all the draws of a mapped one."""
    while is_mapped(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor


@contextmanager
def validation(enabled: bool) -> Iterator[None]:
    """Sets validation for a while. Pyro's own context would overwrite torch's switch."""
    torch_switch = Distribution._validate_args
    try:
        with pyro.validation_enabled(enabled):
            yield
    finally:
        Distribution.set_default_validate_args(torch_switch)


@contextmanager
def _pyro_stack_restored() -> Iterator[None]:
    """Removes what a failed pass leaves behind, such as a sequential plate stopped midway."""
    handlers, plates = list(runtime._PYRO_STACK), list(runtime._DIM_ALLOCATOR._stack)
    try:
        yield
    finally:
        runtime._PYRO_STACK[:] = handlers
        runtime._DIM_ALLOCATOR._stack[:] = plates


@contextmanager
def _slow_paths_silenced() -> Iterator[None]:
    # Not ``warnings.catch_warnings``, which makes every once-only warning show again.
    rule = ("ignore", _SLOW_PATH, UserWarning, None, 0)
    filters = cast(list, warnings.filters)
    filters.insert(0, rule)
    try:
        yield
    finally:
        if rule in filters:
            filters.remove(rule)


def _foreign_generators() -> tuple:
    """The state of the global random generators that vmap knows nothing about."""
    _, keys, *position = np.random.get_state()
    return random.getstate(), np.asarray(keys).tobytes(), position

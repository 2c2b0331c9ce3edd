"""Runs a program written for one draw on many draws, in one pass where it can."""

import re
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.overrides import TorchFunctionMode

from ..lock import exclusive
from ..private import is_mapped, unmapped, validates
from .inplace import InPlaceOps
from .random_state import RandomState

__all__ = ["Mapper", "requires_grad", "users_line"]

Tensors = dict[str, Tensor]
Result = TypeVar("Result")

_PROBATION = 3  # calls in which to watch for random numbers from outside torch
_LIBRARIES = ("torch", "pyro", "torch_cvvb")
_SLOW_PATH = re.compile("There is a performance drop")
_REFUSAL = re.compile("vmap|functorch|batch(ed|ing rule)|storage", re.IGNORECASE)


class Mapper:
    """Applies a function of one draw to many: with ``torch.vmap``, or else in a loop.

    A function that branches on a drawn value, calls ``.item()`` on it, writes it into a tensor
    from outside or takes random numbers from Python or NumPy cannot be mapped. The first such call
    warns, and all later ones loop. An exception that is the function's own is raised as it is.
    Attempts that fail use up no random numbers.

    Arguments:
        validate: Whether to leave validation as it is. By default it is switched off.

    Attributes:
        mapped: False once the function has proved unmappable.
        validates_map: Whether validation is left on in the map. A few checks branch on values, and
            a function that meets one is mapped without any.

    Example:
        >>> Mapper()(lambda draw: {"y": draw["x"].sum()}, {"x": torch.ones(3, 2)}, 3)
        {'y': tensor([2., 2., 2.])}
    """

    def __init__(self, validate: bool = False) -> None:
        self.validate = self.validates_map = validate
        self.mapped = True
        self._calls, self._in_place = 0, InPlaceOps()

    def __call__(
        self, fn: Callable[[Tensors], Tensors], inputs: Mapping[str, Tensor], size: int
    ) -> Tensors:
        """Returns the results of ``fn`` on each of ``size`` draws, stacked on dimension 0."""

        def in_loop() -> Tensors:
            results = [fn({key: value[i] for key, value in inputs.items()}) for i in range(size)]
            return {key: torch.stack([result[key] for result in results]) for key in results[0]}

        return self._run(partial(self._vmap, lambda _, draw: fn(draw), inputs, size), in_loop)

    def attempt(self, fn: Callable[[Tensors], Tensors], inputs: Tensors) -> Tensors:
        """One mapped pass with validation on, which raises whatever stops it."""
        in_map = partial(self._vmap, lambda _, x: fn(x), inputs, len(next(iter(inputs.values()))))
        with self._validation(True), _Unanimous():
            return self._try(in_map, True, RandomState(foreign=False))

    def collect(self, fn: Callable[[Tensor | None], Result], size: int) -> list[Result]:
        """Like a call, for results that are not tensors or that differ in structure.

        In the map ``fn`` is called once, with the mapped index of the draw, and must return no
        tensor that is still mapped (see :func:`unmapped`). In the loop it is called with None.
        """

        def in_map() -> list[Result]:
            results = []

            def keep(index: Tensor, _: Tensors) -> Tensors:
                results.append(fn(index))
                return {}

            self._vmap(keep, {}, size)
            return results

        return self._run(in_map, lambda: [fn(None) for _ in range(size)])

    def give_up(self, obstacle: Exception) -> None:
        """Loops from now on, and says why. For a failure after the map, as in a backward pass."""
        self.mapped = False
        sentence = str(obstacle).partition("\n")[0].partition(". ")[0]
        warnings.warn(
            "This program cannot be mapped over its draws, so they run in a loop: the results are "
            f"the same, but slower. Mapping failed{users_line(obstacle)} with "
            f"{type(obstacle).__name__}: {sentence}",
            stacklevel=4,
        )

    def _validation(self, enabled: bool) -> AbstractContextManager:
        return _torch_validation(enabled)

    def _attempting(self) -> AbstractContextManager:
        """The context of a mapped pass, in which a subclass can clean up after a failed one."""
        return nullcontext()

    def _validation_if(self, kept: bool) -> AbstractContextManager:
        return nullcontext() if kept else self._validation(False)

    @exclusive
    def _run(self, in_map: Callable[[], Result], in_loop: Callable[[], Result]) -> Result:
        failure = None
        if self.mapped:
            start = RandomState(foreign=self._calls < _PROBATION)
            self._calls += 1
            try:
                return self._try(in_map, self.validates_map, start)
            except Exception as error:
                failure = error
            start.restore()
        with self._validation_if(self.validate):
            result = in_loop()
        if failure is None:
            return result

        end = RandomState()
        obstacle = self._obstacle(in_map, self.validates_map)
        if obstacle is None:
            # It maps after all. Either the loop has cured a refusal, by creating a parameter, or
            # the exception was the function's own and depends on the draws.
            if not (isinstance(failure, RuntimeError) and _REFUSAL.search(str(failure))):
                raise failure
        elif self.validates_map and self._obstacle(in_map, False) is None:
            self.validates_map = False
        else:
            self.give_up(obstacle)
            end.restore()
            return result
        start.restore()  # the same draws as if the map had worked at once
        return self._try(in_map, self.validates_map, start)

    def _vmap(
        self, fn: Callable[[Tensor, Tensors], Tensors], inputs: Mapping[str, Tensor], size: int
    ) -> Tensors:
        def one(index: Tensor, draw: Tensors) -> Tensors:
            with self._in_place(index):
                return fn(index, draw)

        return torch.vmap(one, randomness="different")(torch.arange(size), dict(inputs))

    def _try(self, in_map: Callable[[], Result], validate: bool, start: RandomState) -> Result:
        """A mapped pass, made again for as long as its failures show how to mend it."""
        while True:
            try:
                with self._validation_if(validate), self._attempting(), _slow_paths_silenced():
                    result = in_map()
                break
            except RuntimeError as error:
                if not self._in_place.learn(error):
                    raise
            start.restore()
        self._in_place.learn(None)
        if start.foreign_draws():
            raise RuntimeError(
                "vmap would give all draws the same random numbers from Python or NumPy"
            )
        return result

    def _obstacle(self, in_map: Callable[[], object], validate: bool) -> Exception | None:
        """What stops the map, if anything does."""
        try:
            self._try(in_map, validate, RandomState())
        except Exception as error:
            return error
        return None


class _Unanimous(TorchFunctionMode):
    """Lets the map take a branch that all its draws take, as the checks of matrices have one."""

    def __torch_function__(
        self, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        if func is Tensor.__bool__ and is_mapped(args[0]) and args[0].numel() == 1:
            truths = unmapped(args[0]).bool()
            if (every := bool(truths.all())) or not truths.any():
                return every
        return func(*args, **(kwargs or {}))


def users_line(error: BaseException) -> str:
    """`` at file:line (code)`` for the innermost frame outside the libraries, if there is one."""
    modules = [f.f_globals.get("__name__", "") for f, _ in traceback.walk_tb(error.__traceback__)]
    frames = traceback.extract_tb(error.__traceback__)
    for module, frame in reversed(list(zip(modules, frames, strict=False))):
        if module.partition(".")[0] not in _LIBRARIES:
            return f" at {frame.filename}:{frame.lineno} ({frame.line})"
    return ""


def requires_grad(value: object) -> bool:
    """Whether this is a tensor that requires grad, which a mapped one denies."""
    return isinstance(value, Tensor) and unmapped(value).requires_grad


@contextmanager
def _torch_validation(enabled: bool) -> Iterator[None]:
    before = validates()
    Distribution.set_default_validate_args(enabled)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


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

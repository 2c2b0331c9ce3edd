"""A function that runs the ordinary way, or from a recording when its count of calls repays one."""

import gc
import warnings
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..private import inside_transform
from ..vmap.random_state import RandomState
from .fusion import fused
from .listing import Player
from .playback import Playback
from .recorder import Recorder
from .simplify import simplify
from .trees import flatten, unflatten

__all__ = ["Compile", "Recorded", "check_compile"]

Compile = bool | str  # True, False or "auto"

# Recording, with its check, costs about as much as this many replays save.
_CALLS_TO_RECORD = 5
# Likewise for fusing. That also saves one call's overhead for every so many entries of a result.
_CALLS_TO_FUSE, _ENTRIES_PER_CALL = 25, 4000
# A tape whose guards fail may have caught a rare branch, so there are a few attempts at another.
_ATTEMPTS = 3
_MISSES = 3  # a tape is dropped at this many failed replays, of which two good ones forgive one
_REPAID = 50  # replays, after which a tape that is dropped does not count as a failed attempt
_ROUNDING = 100  # in units of the last place: some operators take another route when watched


def check_compile(compile: object) -> None:
    """Refuses a value that the ``compile`` option cannot take."""
    if not (isinstance(compile, bool) or (isinstance(compile, str) and compile == "auto")):
        raise ValueError(f"compile must be True, False or 'auto', not {compile!r}.")


@dataclass
class _Entry:
    """The state of one signature."""

    calls: int = 0
    horizon: int = 0  # the count that the calls are announced to reach
    attempts: int = 0
    hits: int = 0
    misses: float = 0
    playback: Playback | None = None
    checked: bool = False
    fusion: Player | None = None
    candidate: Player | None = None  # for that, until it passes a check
    fusions: int = 0  # checks of it

    @property
    def ahead(self) -> int:
        """The calls to come: those announced, or else as many again as there have been."""
        return max(self.calls, self.horizon - self.calls)


class Recorded:
    """Calls a function of tensors, and takes its Python out of the way once that pays.

    The function may use ``vmap`` and ``torch.autograd.grad``, draw from torch's generators and
    change tensors in place. Its arguments and its result are tensors in tuples, lists and
    dictionaries. A replay has no autograd graph, and none of the function's effects on Python's
    objects, ``.grad`` among them.

    Tensors that the function reaches by itself are read afresh by each replay, so they may change
    in place but must not be replaced. A new shape, stride or dtype of a tensor argument, or a new
    value of any other, gets a recording of its own. If the function looks at a tensor's numbers,
    as ``.item()``, ``if`` and indexing by a mask do, a replay counts only when they are the same
    again, and otherwise is undone and followed by an ordinary run. Each recording is compared with
    an ordinary run, on the call after it was made. Every decision goes by counts, not by the clock.

    Arguments:
        fn: The function.
        compile: ``"auto"`` records and compiles when the calls repay it, ``True`` does both at
            once, and ``False`` neither.
        name: If given, a warning under this name says when the slower way has to be taken.
        frozen: Whether to fold the tensors that ``fn`` reaches by itself, apart from those that
            require grad, into constants. Changing one in place then makes a new recording, unless
            that is done through ``.data`` or NumPy.
        capacity: How many signatures to keep. The one unused for longest is dropped.

    Attributes:
        compiling: Makes the context in which a compilation that may take seconds runs.
        tier: How the last call ran: ``"ordinary"``, ``"listing"`` or ``"fused"``.

    Example:
        >>> weight = torch.ones(3, requires_grad=True)
        >>> step = Recorded(lambda x: torch.autograd.grad((weight * x).square().sum(), weight)[0])
        >>> [step(torch.full((3,), float(i)))[0].item() for i in range(8)], step.tier
        ([0.0, 2.0, 8.0, 18.0, 32.0, 50.0, 72.0, 98.0], 'listing')
    """

    def __init__(
        self,
        fn: Callable[..., Any],
        compile: Compile = "auto",
        *,
        name: str | None = None,
        frozen: bool = False,
        capacity: int = 8,
    ) -> None:
        check_compile(compile)
        self.fn, self.compile, self.name = fn, compile, name
        self.frozen, self.capacity = frozen, capacity
        self.compiling: Callable[[], AbstractContextManager] = nullcontext
        self.tier = "ordinary"
        self._entries: OrderedDict[Hashable, _Entry] = OrderedDict()
        self._thawed: dict[int, Tensor] = {}
        self._announced = 0
        self._warned: set[str] = set()
        self._last: _Entry | None = None  # if the last call was a replay

    def __getstate__(self) -> dict[str, Any]:
        """A copy records for itself."""
        empty: dict[str, Any] = {"_entries": OrderedDict(), "_thawed": {}, "_last": None}
        return vars(self) | empty | {"compiling": nullcontext}

    def __len__(self) -> int:
        """How many recordings there are."""
        return sum(entry.playback is not None for entry in self._entries.values())

    def expect(self, calls: int) -> None:
        """Announces about that many calls like the next one."""
        self._announced = calls

    def clear(self) -> None:
        """Forgets every recording, as is needed after replacing a tensor that ``fn`` reaches."""
        self._entries.clear()
        self._thawed.clear()
        self._last = None

    def __call__(self, *args: Any, key: Hashable = None) -> Any:
        """``fn(*args)``. The ``key`` stands for whatever else decides what ``fn`` does."""
        self.tier, self._last = "ordinary", None
        if self.compile is False or inside_transform():
            return self.fn(*args)
        inputs: list[Tensor] = []
        form = flatten(args, inputs)
        if any(x.layout != torch.strided for x in inputs):
            self._warn("it is given a sparse tensor")
            return self.fn(*args)
        entry = self._entry((key, form, _signature(inputs)))
        if entry.playback is not None and (stale := entry.playback.stale()):
            self._thawed |= {id(tensor): tensor for tensor in stale}
            self._drop(entry)
        if entry.playback is None:
            if not self._due(entry):
                return self.fn(*args)
            with _collector_paused():
                return self._record(entry, form, inputs)
        playback = entry.playback
        if not entry.checked:
            return self._check(entry, playback, inputs, args)
        if entry.fusion is not None:
            outputs, self.tier = playback.play(entry.fusion, inputs), "fused"
        elif entry.fusions < _ATTEMPTS and self._repays_fusion(entry, playback):
            outputs, self.tier = self._fuse(entry, playback, inputs), "listing"
        else:
            outputs, self.tier = playback.play(playback.listing, inputs), "listing"
        if outputs is None:
            self.tier = "ordinary"
            self._miss(entry)
            return self.fn(*args)
        entry.hits, entry.misses = entry.hits + 1, max(0, entry.misses - 0.5)
        self._last = entry
        return unflatten(playback.form, iter(outputs))

    def again(self, inputs: Sequence[Tensor]) -> Sequence[Tensor] | None:
        """Repeats a fused call at once on other tensors, which must be laid out as its were.

        Both they and the result are flat, in the order of the arguments and of the result. None
        means that an ordinary call is needed.
        """
        entry = self._last
        if entry is None or entry.playback is None or entry.fusion is None:
            return None
        entry.hits += 1
        return entry.playback.play(entry.fusion, inputs)

    def _entry(self, signature: Hashable) -> _Entry:
        if (entry := self._entries.get(signature)) is None:
            entry = self._entries[signature] = _Entry()
            if len(self._entries) > self.capacity:
                self._entries.popitem(last=False)
        self._entries.move_to_end(signature)
        if self._announced:
            entry.horizon, self._announced = entry.calls + self._announced, 0
        entry.calls += 1
        return entry

    def _due(self, entry: _Entry) -> bool:
        """A first call may create state, which a tape would take for scratch memory."""
        warm = entry.calls > 1 or self.frozen
        repaid = self.compile is True or entry.ahead >= _CALLS_TO_RECORD
        return warm and repaid and entry.attempts < _ATTEMPTS

    def _record(self, entry: _Entry, form: Hashable, inputs: list[Tensor]) -> Any:
        # An alias tells an argument from the same tensor reached in another way.
        inputs = [x if x.requires_grad else x.detach() for x in inputs]
        args, start, recorder = unflatten(form, iter(inputs)), RandomState(), Recorder(inputs)
        result = recorder.run(lambda: self.fn(*args))
        entry.attempts += 1
        if start.foreign_draws():
            recorder.obstacle = "it takes random numbers from Python or NumPy"
        if recorder.obstacle is not None:
            self._drop(entry, recorder.obstacle)
            return result
        constants = set(recorder.literals)
        if self.frozen:
            fixed = (v for v in recorder.tape.held if not v.tensor.requires_grad)
            constants.update(v for v in fixed if id(v.tensor) not in self._thawed)
        tape = simplify(recorder.tape, constants)
        outputs: list[Tensor] = []
        entry.playback = Playback(tape, flatten(result, outputs))
        # An output may be one of the tape's constants, and the caller may change it.
        return unflatten(entry.playback.form, (x.clone() for x in outputs))

    def _check(self, entry: _Entry, playback: Playback, inputs: list[Tensor], args: tuple) -> Any:
        """Runs the function beside a replay. A fused one that passes spares making the listing."""
        player = None
        if not entry.fusions and self._repays_fusion(entry, playback):
            player = self._fused(entry, playback)
        tolerance = _ROUNDING * playback.precision
        ordinary = partial(self.fn, *args)
        result, agrees = playback.check(player or playback.listing, inputs, ordinary, tolerance)
        if agrees:
            entry.checked, entry.fusion = True, player
        elif agrees is None:
            self._miss(entry)
        elif player is None:
            self._drop(entry, "a replay differs from an ordinary run")
        return result

    def _repays_fusion(self, entry: _Entry, playback: Playback) -> bool:
        calls = len(playback.tape.calls)
        saving = entry.ahead * (calls + playback.entries / _ENTRIES_PER_CALL)
        return playback.on_cpu and (self.compile is True or saving >= _CALLS_TO_FUSE * calls)

    def _fuse(
        self, entry: _Entry, playback: Playback, inputs: list[Tensor]
    ) -> Sequence[Tensor] | None:
        """Tries the fused player beside the listing, whose outputs it returns."""
        outputs = None

        def listed() -> Any:
            nonlocal outputs
            outputs = playback.play(playback.listing, inputs)
            return outputs and unflatten(playback.form, iter(outputs))

        if (player := self._fused(entry, playback)) is None:
            return playback.play(playback.listing, inputs)
        # Sums run in another order, and an ill-conditioned program magnifies that.
        _, agrees = playback.check(player, inputs, listed, playback.precision**0.4)
        if agrees:
            entry.fusion = player
        elif entry.fusions == _ATTEMPTS and self.compile is True:
            self._warn("its results would differ", "be compiled")
        return outputs

    def _fused(self, entry: _Entry, playback: Playback) -> Player | None:
        entry.fusions += 1
        try:
            with _collector_paused():
                entry.candidate = entry.candidate or fused(playback.tape, self.compiling)
        except Exception as error:  # whatever it is, the listing still serves
            entry.fusions = _ATTEMPTS
            if self.compile is True:
                self._warn(str(error), "be compiled")
        return entry.candidate

    def _miss(self, entry: _Entry) -> None:
        entry.misses += 1
        if entry.misses >= _MISSES:
            self._drop(entry, "it reads numbers that change from a tensor, as .item() and if do")

    def _drop(self, entry: _Entry, reason: str | None = None) -> None:
        if reason is None or entry.hits >= _REPAID:
            entry.attempts = 0
        elif entry.attempts >= _ATTEMPTS:
            self._warn(reason)
        entry.playback, entry.checked, entry.fusion, entry.candidate = None, False, None, None
        entry.hits = entry.misses = entry.fusions = 0

    def _warn(self, reason: str, what: str = "use a recording") -> None:
        if self.name is not None and reason not in self._warned:
            self._warned.add(reason)
            warnings.warn(
                f"{self.name} cannot {what}, because {reason}. The results are the same, but it "
                "runs more slowly.",
                stacklevel=2,
            )


@contextmanager
def _collector_paused() -> Iterator[None]:
    """A long tape is many small objects, which set off collections that double the time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _signature(inputs: Sequence[Tensor]) -> Hashable:
    """All that a tape takes for granted, down to which arguments are one and the same."""
    first: dict[int, int] = {}
    tensors = [
        (x.shape, x.stride(), x.dtype, x.device, x.requires_grad, first.setdefault(id(x), i))
        for i, x in enumerate(inputs)
    ]
    modes = torch.is_grad_enabled(), torch.is_autocast_enabled("cpu"), torch.is_autocast_enabled()
    return *tensors, *modes, torch.get_default_dtype()

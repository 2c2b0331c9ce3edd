"""A function that runs the ordinary way, or from a recording when its count of calls repays one."""

import gc
import operator
import warnings
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..lock import exclusive
from ..private import backward_hooks, function_modes, has_saved_tensor_hooks, inside_transform
from ..vmap.random_state import RandomState
from .fusion import CannotFuseError, fused
from .listing import Player
from .modules import called, has_foreign_hooks, reachable, state_of
from .playback import Playback
from .recorder import Recorder, is_plain
from .simplify import simplify
from .trees import ByIdentity, flatten, unflatten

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
    candidate: Player | None = None  # a fused player that has yet to pass its check
    fusions: int = 0  # checks of it
    refusal: str | None = None  # why there will be no recording
    modules: Sequence[torch.nn.Module] = ()  # those that the function uses
    state: Hashable = ()  # theirs, for which this entry holds

    @property
    def ahead(self) -> int:
        """The calls to come: those announced, or else as many again as there have been."""
        return max(self.calls, self.horizon - self.calls)


class Recorded:
    """Calls a function of tensors, and takes its Python out of the way once that pays.

    The function may use ``vmap`` and ``torch.autograd.grad``, draw from torch's generators and
    change tensors in place. Its arguments and its result are tensors, in any containers and objects
    that can be copied. A replay has no autograd graph, and none of the function's effects on
    Python's objects, ``.grad`` among them.

    Tensors that the function reaches by itself are read afresh by each replay, so they may change
    in place but must not be replaced. A new shape, stride or dtype of a tensor argument, a new
    value of any other, or a new mode of a module, gets a recording of its own. With an argument
    that cannot be looked into there is none. If the function looks at a tensor's numbers,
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
            that is done through ``.data`` or NumPy. Hooks of modules are recorded like any other
            code, where otherwise they rule a recording out.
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
        self._key: Hashable = None  # of that call

    def __getstate__(self) -> dict[str, Any]:
        """A copy records for itself."""
        empty: dict[str, Any] = {"_entries": OrderedDict(), "_thawed": {}, "_last": None}
        return vars(self) | empty | {"compiling": nullcontext, "_key": None}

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
        self._last = self._key = None

    @exclusive
    def __call__(self, *args: Any, key: Hashable = None) -> Any:
        """``fn(*args)``. The ``key`` stands for whatever else decides what ``fn`` does."""
        self.tier, self._last = "ordinary", None
        if self.compile is False or inside_transform() or has_saved_tensor_hooks():
            return self.fn(*args)
        inputs, opaque = list[Tensor](), list[type]()
        form = flatten(args, inputs, opaque)
        if opaque or not all(map(is_plain, inputs)):
            what = f"a {opaque[0].__name__}, which cannot be looked into" if opaque else None
            self._warn(f"it is given {what or 'a sparse or complex tensor, or a subclass'}")
            return self.fn(*args)
        entry = self._entry((key, form, _signature(inputs)))
        if entry.refusal is not None:
            self._warn(entry.refusal)
            return self.fn(*args)
        if entry.playback is not None and (stale := entry.playback.stale()):
            self._thawed |= {id(tensor): tensor for tensor in stale}
            self._drop(entry)
        elif entry.playback is not None and not entry.playback.is_laid_out():
            self._drop(entry, "a tensor that it reaches keeps changing its layout or its hooks")
        if entry.playback is None:
            if self._due(entry):
                with _collector_paused():
                    return self._record(entry, form, inputs)
            result = self.fn(*args)
            entry.refusal = _changes(args, form, inputs)
            return result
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
        self._last, self._key = entry, key
        return unflatten(playback.form, iter(outputs))

    def again(self, inputs: Sequence[Tensor], key: Hashable = None) -> Sequence[Tensor] | None:
        """Repeats the last call, if it was fused and had that key, with other tensors.

        Both they and the result are flat, in the order of the arguments and of the result. None
        means that a full call is needed, as it is if they are laid out in another way.
        """
        with exclusive:
            entry = self._last
            if entry is None or entry.playback is None or entry.fusion is None:
                return None
            if key != self._key or inside_transform() or not entry.playback.takes(inputs):
                return None
            entry.hits += 1
            return entry.playback.play(entry.fusion, inputs)

    def _entry(self, signature: Hashable) -> _Entry:
        if (entry := self._entries.get(signature)) is None:
            entry = self._entries[signature] = _Entry()
            if len(self._entries) > self.capacity:
                self._entries.popitem(last=False)
        self._entries.move_to_end(signature)
        if entry.modules and (state := tuple(map(state_of, entry.modules))) != entry.state:
            return self._entry((signature, state))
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
        with called() as modules:
            result = recorder.run(lambda: self.fn(*args))
        entry.attempts += 1
        hooked = any(map(has_foreign_hooks, modules.values()))
        if not self.frozen:
            modules |= reachable([self.fn, args], barred=Recorded)
        entry.modules = list(modules.values())
        entry.state = tuple(map(state_of, entry.modules))
        entry.refusal = _changes(args, form, inputs)
        if hooked and not self.frozen:
            entry.refusal = "a module has a hook"
        if entry.refusal is not None:
            return result
        if start.foreign_draws():
            recorder.obstacle = "it takes random numbers from Python or NumPy"
        if recorder.obstacle is not None:
            self._drop(entry, recorder.obstacle)
            return result
        constants, own = set(recorder.literals), [value.tensor for value in recorder.literals]
        if self.frozen:
            fixed = (v for v in recorder.tape.held if _is_data(v.tensor))
            constants.update(v for v in fixed if id(v.tensor) not in self._thawed)
        tape = simplify(recorder.tape, constants)
        literals = {id(tensor) for tensor in own}  # which nothing else can change
        tape.frozen = [pair for pair in tape.frozen if id(pair[0]) not in literals]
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
        elif outputs is None:  # a guard has failed, which says nothing about the fusion
            entry.fusions -= 1
        elif entry.fusions == _ATTEMPTS and self.compile is True:
            self._warn("its results would differ", "be compiled")
        return outputs

    def _fused(self, entry: _Entry, playback: Playback) -> Player | None:
        entry.fusions += 1
        try:
            with _collector_paused():
                entry.candidate = entry.candidate or fused(playback.tape, self.compiling)
        except CannotFuseError as error:
            entry.fusions = _ATTEMPTS
            if self.compile is True:
                self._warn(str(error), "be compiled")
        except Exception as error:  # the listing still serves
            entry.fusions = _ATTEMPTS
            message = f"A fault in torch_cvvb's fusion leaves a pass slower: {error!r}."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return entry.candidate

    def _miss(self, entry: _Entry) -> None:
        entry.misses += 1
        if entry.misses >= _MISSES:
            self._drop(
                entry, "it reads numbers that change from a tensor, by .item(), if or a mask"
            )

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


def _is_data(tensor: Tensor) -> bool:
    """Whether it can be taken for a constant. An inference tensor does not count its changes."""
    return not (tensor.requires_grad or tensor.is_inference())


def _changes(args: tuple, form: Hashable, inputs: list[Tensor]) -> str | None:
    """An objection, if a run has left its arguments other than it found them."""
    now: list[Tensor] = []
    same = flatten(args, now) == form and all(map(operator.is_, now, inputs))
    return None if same else "it changes an object that it is given"


def _signature(inputs: Sequence[Tensor]) -> Hashable:
    """All that a tape takes for granted, down to which arguments are one and the same."""
    first: dict[int, int] = {}
    tensors = [
        (x.shape, x.stride(), x.dtype, x.device, x.requires_grad, first.setdefault(id(x), i))
        for i, x in enumerate(inputs)
    ]
    modes = torch.is_grad_enabled(), torch.is_autocast_enabled("cpu"), torch.is_autocast_enabled()
    hooks = [tuple(map(ByIdentity, backward_hooks(x))) for x in inputs if x.requires_grad]
    settings = torch.get_default_dtype(), torch.get_num_threads(), function_modes()
    return *tensors, *hooks, *modes, torch.is_inference_mode_enabled(), *settings

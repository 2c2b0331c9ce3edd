"""Runs all the particles of a step: mapped, along a plate, or one after another."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, Self

import pyro
import torch
from pyro import poutine
from pyro.infer import ELBO
from pyro.infer.autoguide import AutoGuide, AutoNormal
from pyro.infer.util import is_validation_enabled, validation_enabled
from torch import Tensor

from ..estimators import GumbelSoftmax, Rebar
from ..estimators.indices import past_first_calls
from ..program.dependencies import Tracker, UseDetector
from ..program.guide.draws import DrawHandler, Requests
from ..program.guide.layouts import MappedLayout, ParticleLayout, PlateLayout
from ..program.guide.minibatches import minibatch_of, plates_read_in_python
from ..program.guide.tracing import NestingNeeded, Program, Term, check_observations, trace_terms
from ..program.mapping import Mapper, validation
from ..vmap.escaped import EscapedTensors
from ..vmap.random_state import RandomState
from .controls import Controls
from .runs import Run, relaxed_costs, summarise
from .svrg import svrg_is_on
from .units import add_relaxed_runs

__all__ = ["Particles", "rehearse"]

_CHUNK = 2**22  # how many numbers the sites of one mapped pass may hold when evaluating


class Particles:
    """Runs one model and guide, and remembers what it found out about how they can be run.

    None of that is saved. A new object finds it out again without using up any random numbers, so a
    resumed run makes the same draws. Use it as a context around a step: nothing mapped outlives it.

    Arguments:
        shares_subsamples: Whether every plate gives all the particles the same subsample.

    Attributes:
        mapper: Maps the particles, unless there is one or they lie along a plate.
        probing: Whether the program may be run under a tracker, and with discrete draws that
            require grad.
        revisits: Whether its graph allows a second backward pass, and one that stops at the draws.
        probed: Whether the last attempt did any probing.
        latest: The runs of that attempt, if it got through them.
        proven: Whether a step has gone through at its first attempt.
    """

    def __init__(self, shares_subsamples: bool = False) -> None:
        self.shares_subsamples = shares_subsamples
        self.mapper = Mapper(validate=True)
        self.probing, self.revisits, self.probed, self.proven = True, True, False, False
        self.latest: list[Run] = []
        self._ready: list[tuple[Callable, Callable]] = []
        self._size = 1
        self._nesting = math.inf
        self._latent_plates: frozenset[str] = frozenset()
        self._score_plates: frozenset[str] = frozenset()
        self._read_plates: frozenset[str] = frozenset()
        self._keeps_tensors = self._marked = False
        self._steps = 0
        self._escaped, self._subsamples = EscapedTensors(), EscapedTensors()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_ready": []}  # models and guides often cannot be pickled

    def __enter__(self) -> Self:
        self._steps += 1
        return self

    def __exit__(self, *exception: object) -> None:
        self.latest = []
        # Plates and parameters keep their subsamples, which can be found at no cost.
        self._escaped.discard(self._subsamples)
        self._subsamples.release()
        self._keeps_tensors |= self._escaped.release() > 0

    @property
    def maps(self) -> bool:
        """Whether the particles may be mapped."""
        return self.mapper.mapped

    @maps.setter
    def maps(self, value: bool) -> None:
        self.mapper.mapped = value

    def nesting(self, elbo: ELBO) -> float:
        """The ELBO's ``max_plate_nesting``, or the guess at it if enumeration has needed one."""
        return self._nesting if elbo.max_plate_nesting == math.inf else elbo.max_plate_nesting

    def run(
        self,
        elbo: ELBO,
        program: Program,
        controls: Controls | None = None,
        track: bool = False,
        *,
        plain: bool = False,
        recorded: bool = False,
    ) -> list[Run]:
        """Returns one run of all the particles, or a run for each.

        Arguments:
            elbo: Says how many particles, and whether they go along a plate.
            program: The model, the guide and their arguments.
            controls: The estimators that the runs are for, or None if only the loss is wanted.
            track: Whether to find the dependencies between the sites.
            plain: Whether to make the draws that the controls would get, but give them none.
            recorded: Whether the run is for a recording, in which only shapes and data are checked.
        """
        self.probed, self.latest = False, []
        start, known = None if self.proven else RandomState(), len(pyro.get_param_store().keys())
        attempt = partial(self._run, elbo, program, controls, track, plain, recorded)
        if controls is not None and controls.units is not None:
            attempt = partial(past_first_calls, attempt)
        try:
            self.latest = attempt()
        except NestingNeeded as guess:
            self._nesting, self._marked = guess.nesting, True
        else:
            return self.latest
        if start is not None and len(pyro.get_param_store().keys()) == known:
            start.restore()
        self.latest = attempt()
        return self.latest

    def _run(
        self,
        elbo: ELBO,
        program: Program,
        controls: Controls | None,
        track: bool,
        plain: bool,
        recorded: bool,
    ) -> list[Run]:
        count = elbo.num_particles
        if elbo.vectorize_particles and elbo.max_plate_nesting == math.inf:
            handler = DrawHandler(ParticleLayout(), Requests())  # which fills in missing values
            model = handler(program.model)
            guess = elbo._guess_max_plate_nesting
            rehearse(guess, model, program.guide, program.args, program.kwargs)
        nesting = self.nesting(elbo)
        if count > 1 and not elbo.vectorize_particles:
            self._prepare(program, nesting)
        requests = self._requests(controls)
        requests.plain, requests.recorded = plain, recorded
        if self.shares_subsamples or (controls and svrg_is_on(controls.memory, controls.prefix)):
            requests.shared_plates = None
        guide = poutine.unwrap(program.guide)
        independent = type(guide) is AutoNormal
        # With one particle nothing else shows, cheaply, that the guide's sites are independent.
        watch = count == 1 and self.probing and not (independent or recorded)
        watch &= controls is not None and controls.wants_gradients
        validating = pyro.distributions.is_validation_enabled()

        def run_once(layout: ParticleLayout, repeated: Sequence[Run] = ()) -> Run:
            first = repeated[layout.slot] if repeated else None
            tracker = Tracker() if track and self.probing and not first else None
            is_relaxed = first or isinstance(requests.units, GumbelSoftmax)
            handler = DrawHandler(
                layout,
                requests,
                tracker,
                UseDetector() if watch else None,
                first.noise if first else None,
            )
            try:
                with _shape_checks_only() if recorded or is_relaxed else nullcontext():
                    terms = trace_terms(program, handler, nesting, self._marked or not self.proven)
                self._marked |= handler.marked
                if validating and (
                    recorded or is_relaxed or not pyro.distributions.is_validation_enabled()
                ):
                    with layout.buffers():
                        check_observations(terms)
                run = summarise(terms, handler, independent, gradient=controls is not None)
                if first:
                    run.relaxed_costs = relaxed_costs(terms, first, layout)
                # A guide of the user's that sees the batch may draw the global latents from it.
                if controls and (isinstance(guide, AutoGuide) or not handler.guide_subsamples):
                    run.minibatch = minibatch_of(terms, handler)
                return run
            finally:
                self.probed |= tracker is not None or handler.carried
                for indices in handler.indices.values():
                    self._subsamples.note(indices)

        if count > 1 and elbo.vectorize_particles:
            in_plate = _particle_plate(count, elbo.max_plate_nesting)
            program = replace(program, model=in_plate(program.model), guide=in_plate(program.guide))
        runs = self._run_all(elbo, run_once, chunked=controls is None)
        if isinstance(requests.units, Rebar) and not plain:
            requests.plain = True
            add_relaxed_runs(runs, partial(self._run_all, elbo, partial(run_once, repeated=runs)))
        return runs

    def _run_all(
        self, elbo: ELBO, run_once: Callable[[ParticleLayout], Run], chunked: bool = False
    ) -> list[Run]:
        count = elbo.num_particles
        if count == 1:
            return [run_once(ParticleLayout())]
        if elbo.vectorize_particles:
            return [run_once(PlateLayout(count, -elbo.max_plate_nesting))]

        # The loss alone may be asked of more particles than fit in memory at once.
        chunk = max(_CHUNK // self._size, 1) if chunked else count
        chunks = [range(first, min(first + chunk, count)) for first in range(0, count, chunk)]
        runs = [run for numbers in chunks for run in self._map(run_once, numbers)]
        unchecked = pyro.distributions.is_validation_enabled() and not self.mapper.validates_map
        if unchecked and not all(run.loss.isfinite() for run in runs):
            rehearse(run_once, ParticleLayout())  # raises the error that the map could not check
        return runs

    def _map(self, run_once: Callable[[ParticleLayout], Run], numbers: range) -> list[Run]:
        turns = itertools.cycle(numbers)
        # Watching for tensors that escape is slow. Until one does, only steps 1, 2, 4, ... watch.
        watching = self._keeps_tensors or self._steps.bit_count() == 1

        def run_at(index: Tensor | None) -> Run:
            if index is None:
                return run_once(ParticleLayout(next(turns)))
            with self._escaped if watching else nullcontext():
                return run_once(MappedLayout(index + numbers[0] if numbers[0] else index))

        return self.mapper.collect(run_at, len(numbers))

    def _requests(self, controls: Controls | None) -> Requests:
        if controls is None:
            return Requests(shared_plates=self._read_plates)
        carrier = None
        if controls.wants_slopes and self.probing and self.revisits:
            carrier = torch.zeros((), device="cpu", requires_grad=True)
            carrier.register_hook(torch.zeros_like)  # so that a NaN slope reaches no parameter
        # The other particles are of use to a baseline or a regression only if they saw its data.
        plates = self._latent_plates if controls.regresses else self._score_plates
        plates |= self._read_plates
        return Requests(controls.by_score, carrier, plates, units=controls.units)

    def _prepare(self, program: Program, max_plate_nesting: float) -> None:
        """Runs a new program once outside the map, so that autoguides can build themselves."""
        if (program.model, program.guide) in self._ready:
            return
        handler = DrawHandler(ParticleLayout(), Requests())
        with poutine.block(hide_types=["sample"]):
            terms = rehearse(trace_terms, program, handler, max_plate_nesting)
        plates = {
            (frame.name, term.score is not None)
            for term in terms
            if term.in_guide
            for frame in term.site["cond_indep_stack"]
        }
        self._latent_plates = frozenset(name for name, _ in plates)
        self._score_plates = frozenset(name for name, by_score in plates if by_score)
        if handler.sizes:
            self._read_plates = rehearse(plates_read_in_python, program)
        self._size = 1 + sum(map(_size, terms))
        self._ready = [*self._ready[-3:], (program.model, program.guide)]


@contextmanager
def _shape_checks_only() -> Iterator[None]:
    checks_shapes = is_validation_enabled()
    with validation(False), validation_enabled(checks_shapes):
        yield


@lru_cache(maxsize=16)
def _particle_plate(count: int, max_plate_nesting: int) -> Any:
    """The plate that Pyro makes afresh, twice in each step."""
    with poutine.block():
        return pyro.plate("num_particles_vectorized", count, dim=-max_plate_nesting, device="cpu")


def _size(term: Term) -> int:
    event_size = math.prod(getattr(term.site["fn"], "event_shape", ())) or 1
    return sum(map(_size, term.members)) or term.log_prob.numel() * event_size


def rehearse(fn: Callable, *args: Any) -> Any:
    """Calls ``fn`` and restores the random state, unless it created parameters."""
    store, start = pyro.get_param_store(), RandomState()
    known = len(store.keys())
    result = fn(*args)
    if len(store.keys()) == known:
        start.restore()
    return result

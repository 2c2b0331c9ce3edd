"""One gradient step: runs the particles, estimates the gradient, and learns from it."""

import math
import zlib
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import torch
from pyro.infer import ELBO
from torch import Tensor

from ..estimators.surrogate import State
from ..program.guide.tracing import Program
from ..vmap.random_state import RandomState
from .backward import accumulate, attach, controlled, gradients_at, leaves_of
from .controls import Choice, Controls
from .fallbacks import retry
from .particles import Particles, rehearse
from .report import explain_loss, warn_skipped
from .runs import Run
from .svrg import apply_svrg

__all__ = ["gradient_step", "note_plain_sites", "particle_losses", "tracks"]

_NO_SITES = -1.0  # the signature of no set of sites
_WARM_UP_PARTICLES = 3  # the fewest particles that the surrogates can learn from


def _mean_loss(runs: Sequence[Run], count: int) -> Tensor:
    """The mean of log q - log p over the particles, with Pyro's warnings if it is not finite."""
    loss = sum((run.loss for run in runs[1:]), runs[0].loss) / count
    if not math.isfinite(loss):
        explain_loss(runs, loss)
    return loss


def particle_losses(runs: Sequence[Run]) -> Tensor:
    """Each particle's log q - log p, with the same warnings."""
    _mean_loss(runs, 1)
    return torch.cat([run.losses for run in runs])


def tracks(state: State) -> bool:
    """Whether the dependencies between a program's sites are to be tracked at this step."""
    return "needless_for" not in state or state["needless_for"].item() == _NO_SITES


def note_plain_sites(runs: Sequence[Run], controls: Controls) -> None:
    """Adds the sites that got no controls to the choices."""
    controls.choices.update((n, Choice(kind)) for run in runs for n, kind in run.plain.items())


def gradient_step(
    elbo: ELBO, program: Program, particles: Particles, controls: Controls, into_grads: bool
) -> Tensor:
    """Returns the loss. The gradient goes into the parameters' ``.grad``, or else comes with it."""
    start = RandomState(foreign=not particles.proven)
    attempt = partial(_attempt, elbo, program, particles, controls, into_grads, start)
    try:
        loss = attempt()
    except RuntimeError as error:
        return retry(attempt, particles, error, start)
    particles.proven = True
    return loss


def _attempt(
    elbo: ELBO,
    program: Program,
    particles: Particles,
    controls: Controls,
    into_grads: bool,
    start: RandomState,
) -> Tensor:
    count = elbo.num_particles
    controls.drafts.clear()
    key = f"{controls.prefix}/tracking"
    tracking = controls.memory.draft(key, None, controls.drafts)
    if not tracking:
        tracking["needless_for"] = torch.tensor(_NO_SITES, device="cpu")
    track = tracks(tracking) and (controls.schedule is None or controls.schedule.may_track)
    if not (into_grads or particles.proven):
        rehearse(_try_backward, elbo, program, particles, controls, track)
    runs = particles.run(elbo, program, controls, track)
    value = _mean_loss(runs, count)
    loss_is_finite = math.isfinite(value)
    is_cold = controls.warms_up and count < _WARM_UP_PARTICLES and key not in controls.memory.states
    if is_cold and loss_is_finite and any(run.sites for run in runs):
        _warm_up(elbo, program, particles, controls, track)
    if into_grads and not any(run.parameters for run in runs):
        return value

    def deliver(runs: Sequence[Run], verify: bool = False) -> tuple[Tensor, bool]:
        if into_grads:
            return value, accumulate(runs, count, controls, particles.revisits, elbo.retain_graph)
        return attach(runs, count, controls, particles.revisits, value, verify)

    apply_svrg(runs, program, particles.nesting(elbo), controls)
    loss, finite = deliver(runs)
    note_plain_sites(runs, controls)
    if finite and loss_is_finite:
        _plan_tracking(tracking, runs, track)
        controls.memory.commit(controls.drafts)
    elif not finite and not math.isnan(value) and any(run.sites for run in runs):
        # The controls may be the cause: retry the same draws without them, and then reset them.
        start.restore()
        with suppress(RuntimeError):  # the graph behind an argument may have been used up
            loss, finite = deliver(particles.run(elbo, program, controls, plain=True), verify=True)
        if finite:
            controls.memory.forget(controls.drafts)
    if not finite:
        warn_skipped(runs)
    return loss


def _try_backward(
    elbo: ELBO, program: Program, particles: Particles, controls: Controls, track: bool
) -> None:
    """Tries the caller's backward pass on a spare run, while a fallback is still possible."""
    runs = particles.run(elbo, program, controls, track)
    if runs[0].mapped or (particles.revisits and any(run.sites for run in runs)):
        spare = Controls(controls.memory, controls.prefix, units=controls.units)
        pushes, _ = controlled(runs, elbo.num_particles, spare, particles.revisits)
        gradients_at(pushes, leaves_of([push.tensor for push in pushes]), particles.revisits)


def _warm_up(
    elbo: ELBO, program: Program, particles: Particles, controls: Controls, track: bool
) -> None:
    """Learns from extra particles, for a first step that has too few to hold any out.

    Without a baseline or weights its gradient can be huge, and Adam would remember that for long.
    """
    for _ in range(0, _WARM_UP_PARTICLES, elbo.num_particles):
        runs = particles.run(elbo, program, controls, track)
        spare = Controls(controls.memory, controls.prefix, units=controls.units)
        controlled(runs, elbo.num_particles, spare, particles.revisits)
        controls.memory.commit(spare.drafts)


def _plan_tracking(state: State, runs: Sequence[Run], tracked: bool) -> None:
    """Stops tracking once it finds no more than the order of the sites, until the sites change.

    Dependencies are never carried from one step to the next, since new arguments can add to them.
    Only the decision not to track is, and that can cost variance but not bias.
    """
    names = " ".join(term.name for term, _ in runs[0].sums)
    signature = zlib.crc32(names.encode()) % 2**24  # exact in float32
    if tracked and not any(run.tracking_helps for run in runs):
        state["needless_for"] = torch.tensor(float(signature), device="cpu")
    elif not tracked and state["needless_for"].item() != signature:
        state["needless_for"] = torch.tensor(_NO_SITES, device="cpu")

"""One gradient step: runs the particles, estimates the gradient, and learns from it."""

import math
import warnings
import zlib
from collections.abc import Sequence

import torch
from pyro.infer import ELBO
from torch import Tensor

from ...estimators.surrogate import State
from ..program.mapping import RandomState
from ..program.tracing import Program
from .backward import accumulate, attach, controlled
from .controls import Choice, Controls
from .particles import Particles
from .report import explain_loss, warn_skipped
from .runs import Run

__all__ = ["gradient_step", "mean_loss"]

_NO_SITES = -1.0  # the signature of no set of sites
_PRACTICE = 3  # the fewest particles that the surrogates can learn from


def mean_loss(runs: Sequence[Run], count: int) -> Tensor:
    """The mean of log q - log p over the particles, with Pyro's warnings if it is not finite."""
    loss = sum((run.loss for run in runs[1:]), runs[0].loss) / count
    if not math.isfinite(loss):
        explain_loss(runs, loss)
    return loss


def gradient_step(
    elbo: ELBO, program: Program, particles: Particles, controls: Controls, into_grads: bool
) -> Tensor:
    """Returns the loss. The gradient goes into the parameters' ``.grad``, or else comes with it."""
    start = None if particles.proven or not particles.probing else RandomState()
    try:
        loss = _attempt(elbo, program, particles, controls, into_grads)
        particles.proven = True
        return loss
    except RuntimeError as error:
        if not particles.probed:
            raise
        failure = str(error).partition("\n")[0]

    # The probes may be to blame: an operation with no derivative may have met a discrete draw. If
    # they are not, the exception is the program's own and comes again.
    if start is not None:  # a resumed run must draw what one that knew already would
        start.restore()
    particles.probing = False
    try:
        loss = _attempt(elbo, program, particles, controls, into_grads)
    except Exception:
        particles.probing = True
        raise
    warnings.warn(
        "TraceCV_ELBO cannot follow draws through this program, so it does without the control "
        f"variates that need to. The gradient is still unbiased. The obstacle was: {failure}",
        stacklevel=4,
    )
    return loss


def _attempt(
    elbo: ELBO, program: Program, particles: Particles, controls: Controls, into_grads: bool
) -> Tensor:
    count = elbo.num_particles
    controls.drafts.clear()
    key = f"{controls.prefix}/tracking"
    tracking = controls.memory.draft(key, None, controls.drafts)
    track = tracking.setdefault("needless_for", torch.tensor(_NO_SITES)).item() == _NO_SITES
    runs = particles.run(elbo, program, controls, track)
    loss = mean_loss(runs, count)
    loss_is_finite = math.isfinite(loss)
    unpractised = controls.practises and count < _PRACTICE and key not in controls.memory.states
    if unpractised and loss_is_finite and any(run.sites for run in runs):
        _practise(elbo, program, particles, controls, track)

    if not into_grads:
        loss, finite = attach(runs, count, controls.pushes, loss)
    elif any(run.parameters for run in runs):
        finite = accumulate(runs, count, controls.pushes, elbo.retain_graph)
    else:
        return loss
    controls.choices.update((n, Choice(kind)) for run in runs for n, kind in run.plain.items())

    if not finite:
        warn_skipped(runs)
    elif loss_is_finite:
        _plan_tracking(tracking, runs, track)
        controls.memory.commit(controls.drafts)
    return loss


def _practise(
    elbo: ELBO, program: Program, particles: Particles, controls: Controls, track: bool
) -> None:
    """Learns from extra particles, for a first step that has too few to hold any out.

    Without a baseline or weights its gradient can be huge, and Adam would remember that for long.
    """
    for _ in range(0, _PRACTICE, elbo.num_particles):
        runs = particles.run(elbo, program, controls, track)
        practice = Controls(controls.memory, controls.prefix)
        controlled(runs, elbo.num_particles, practice.pushes)
        controls.memory.commit(practice.drafts)


def _plan_tracking(state: State, runs: Sequence[Run], tracked: bool) -> None:
    """Stops tracking once it finds no more than the order of the sites, until the sites change.

    Dependencies are never carried from one step to the next, since new arguments can add to them.
    Only the decision to do without is, and that can cost variance but not bias.
    """
    names = " ".join(term.name for term, _ in runs[0].sums)
    signature = zlib.crc32(names.encode()) % 2**24  # exact in float32
    if tracked and not any(run.tracking_helps for run in runs):
        state["needless_for"] = torch.tensor(float(signature))
    elif not tracked and state["needless_for"].item() != signature:
        state["needless_for"] = torch.tensor(_NO_SITES)

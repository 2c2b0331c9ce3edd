"""The ELBO that users put where ``Trace_ELBO`` was."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from pyro import poutine
from pyro.infer import ELBO, TraceEnum_ELBO
from pyro.infer.enum import get_importance_trace
from torch import Tensor
from torch.distributions import Distribution

from ..estimators import DeltaCV, DisARM, Estimator, QuadraticCV
from ..estimators.checks import check_arguments
from ..estimators.composition import refuse_forward_mode
from ..estimators.surrogate import Memory
from ..estimators.unit_estimator import UnitEstimator
from ..lock import exclusive
from ..private import under_func
from ..program.guide.tracing import Program
from .chosen import ChosenControls
from .controls import Choice, Controls
from .gating import Schedule, schedule_key
from .particles import Particles
from .report import SiteReport, site_reports
from .step import gradient_step, particle_losses
from .svrg import ArgumentWatch, update_reference

__all__ = ["TraceCV_ELBO", "name_of"]


class TraceCV_ELBO(ELBO):
    """Pyro's ``Trace_ELBO``, with control variates and all the particles in one pass.

    The loss is the same, the mean of f = log q - log p over the particles. Its gradient is

        (plain estimator applied to f - w m) + w ∇E_q[m],

    where m is a surrogate of f whose mean is known and w is a weight between 0 and 1. Neither has
    seen the draw that it corrects, so the gradient is unbiased however poor they are. By default m
    is a quadratic learned from earlier steps. A site without a reparameterised sampler also gets a
    baseline, and sees only the terms that depend on it. A site marked with
    ``infer={"enumerate": ...}`` is summed out, as by ``TraceEnum_ELBO``.

    Arguments:
        args: As for :class:`pyro.infer.elbo.ELBO`, starting with ``num_particles``.
        estimator: One of :mod:`torch_cvvb.estimators`, for every site that it suits. By default
            each site gets the best unbiased one.
        kwargs: As for :class:`pyro.infer.elbo.ELBO`.

    Example:
        >>> import pyro
        >>> import pyro.distributions as dist
        >>> def model(data):
        ...     mean = pyro.sample("mean", dist.Normal(0.0, 10.0))
        ...     with pyro.plate("data", len(data)):
        ...         pyro.sample("y", dist.Normal(mean, 1.0), obs=data)
        >>> guide, elbo = pyro.infer.autoguide.AutoNormal(model), TraceCV_ELBO(num_particles=8)
        >>> svi = pyro.infer.SVI(model, guide, pyro.optim.Adam({"lr": 0.1}), elbo)
        >>> for _ in range(150):
        ...     loss = svi.step(torch.tensor([1.0, 2.0, 3.0]))
        >>> round(guide.median()["mean"].item(), 1)
        2.0
        >>> elbo.report()["mean_unconstrained"].estimator
        'QuadraticCV'
    """

    _shares_subsamples = False  # for a subclass that compares its particles with each other

    def __init__(self, *args: Any, estimator: Estimator | None = None, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        check_arguments(estimator, self.num_particles, "num_particles")
        _check_estimator(estimator, int(self.num_particles))
        self.estimator = estimator
        self._memory = Memory()
        self._particles: dict[str, Particles] = {}
        self._arguments = ArgumentWatch()
        self._choices: dict[str, Choice] = {}

    def __call__(self, model: torch.nn.Module, guide: torch.nn.Module) -> torch.nn.Module:
        """A module that returns :meth:`differentiable_loss`, and saves what this has learned."""
        module = super().__call__(model, guide)
        module.surrogates = self._memory
        return module

    @exclusive
    def loss(self, model: Callable, guide: Callable, *args: Any, **kwargs: Any) -> float:
        """An estimate of the negative ELBO. Nothing is learned from it."""
        return self._evaluate(Program(model, guide, args, kwargs)).item()

    @exclusive
    def differentiable_loss(
        self, model: Callable, guide: Callable, *args: Any, **kwargs: Any
    ) -> Tensor:
        """An estimate of the negative ELBO, whose backward pass gives the controlled gradient."""
        refuse_forward_mode(type(self).__name__)
        if under_func() and torch.is_grad_enabled():
            raise NotImplementedError(
                f"{type(self).__name__} cannot run inside a transform of torch.func. Use backward "
                "or torch.autograd.grad, or write the loss with kl."
            )
        return self._step(Program(model, guide, args, kwargs), into_grads=False)

    @exclusive
    def loss_and_grads(self, model: Callable, guide: Callable, *args: Any, **kwargs: Any) -> float:
        """An estimate of the negative ELBO. Its gradient is added to each parameter's ``.grad``."""
        return self._step(Program(model, guide, args, kwargs), into_grads=True).item()

    @exclusive
    def compute_marginals(
        self, model: Callable, guide: Callable, *args: Any, **kwargs: Any
    ) -> dict[str, Distribution]:
        """The marginal of each site that the model enumerates, given one draw of the guide."""
        return self._enumerating().compute_marginals(model, guide, *args, **kwargs)

    @exclusive
    def sample_posterior(self, model: Callable, guide: Callable, *args: Any, **kwargs: Any) -> Any:
        """Runs the model with those sites drawn exactly, given one draw of the guide."""
        return self._enumerating().sample_posterior(model, guide, *args, **kwargs)

    def report(self) -> dict[str, SiteReport]:
        """The estimator that each guide site got at the last step, and the variance it removes."""
        return site_reports(self._choices, self._memory)

    def state_dict(self) -> dict[str, Tensor]:
        """A copy of the surrogates, baselines and weights that have been learned."""
        return self._memory.state_dict()

    def load_state_dict(self, state_dict: Mapping[str, Tensor]) -> None:
        """Replaces what has been learned by the result of :meth:`state_dict`."""
        self._memory.load_state_dict(state_dict)

    def _enumerating(self) -> TraceEnum_ELBO:
        return TraceEnum_ELBO(max_plate_nesting=self.max_plate_nesting)

    def _evaluate(self, program: Program) -> Tensor:
        return self._losses(program).sum() / self.num_particles

    def _losses(self, program: Program) -> Tensor:
        """The loss of each particle, or their sum if they lie along a plate."""
        with self._particles_for(program) as particles:
            return particle_losses(particles.run(self, program))

    def _maps(self, program: Program) -> bool:
        """Whether the particles run in one pass, as far as is known."""
        return self._particles_for(program).maps

    def _step(self, program: Program, into_grads: bool) -> Tensor:
        if not torch.is_grad_enabled():
            return self._evaluate(program)
        self._arguments.check(self._memory, name_of(program.model), program)
        controls = self._controls_for(program, self._memory, self._schedule_for(program))
        with self._particles_for(program) as particles:
            loss = gradient_step(self, program, particles, controls, into_grads)
        self._choices = controls.choices
        self._update_reference(program)
        return loss

    def _update_reference(self, program: Program) -> None:
        batches = 1 if self._shares_subsamples or self.vectorize_particles else self.num_particles
        nesting = self._particles_for(program).nesting(self)
        update_reference(self._memory, name_of(program.model), program, nesting, batches)

    @property
    def _one_pass(self) -> bool:
        """Whether Trace_ELBO too would run the program only once, so that all overhead shows."""
        return self.num_particles == 1 or self.vectorize_particles

    def _schedule_for(self, program: Program) -> Schedule | None:
        if not (self._one_pass and isinstance(self.estimator, UnitEstimator | None)):
            return None
        return Schedule.of(self._memory.states.get(schedule_key(name_of(program.model)), {}))

    def _controls_for(
        self, program: Program, memory: Memory, schedule: Schedule | None = None
    ) -> Controls:
        prefix = name_of(program.model)
        if isinstance(self.estimator, UnitEstimator | QuadraticCV | DeltaCV | None):
            units = self.estimator if isinstance(self.estimator, UnitEstimator) else None
            return Controls(memory, prefix, 6 if self._one_pass else 1, schedule, units)
        return ChosenControls(memory, prefix, self.estimator)

    def _particles_for(self, program: Program) -> Particles:
        key = name_of(program.model, exact=True) + name_of(program.guide, exact=True)
        if key not in self._particles:
            self._particles[key] = Particles(self._shares_subsamples)
        return self._particles[key]

    def _get_trace(self, model: Callable, guide: Callable, args: tuple, kwargs: dict) -> tuple:
        # Pyro's base class requires it, and other code uses it through _get_traces.
        return get_importance_trace("flat", self.max_plate_nesting, model, guide, args, kwargs)


def _check_estimator(estimator: Estimator | None, num_particles: int) -> None:
    if estimator is None:
        return
    if isinstance(estimator, DeltaCV):
        warnings.warn(
            "DeltaCV expands log p as a function of one site, which a Pyro program does not give. "
            "TraceCV_ELBO uses QuadraticCV, which learns the same expansion across all the sites.",
            stacklevel=3,
        )
    elif num_particles < estimator.min_draws:
        raise ValueError(
            f"{estimator} needs num_particles of at least {estimator.min_draws}, but got "
            f"{num_particles}. The default estimator works with one."
        )
    if isinstance(estimator, DisARM) and num_particles % 2:
        raise ValueError(
            f"DisARM() draws pairs, so num_particles must be even, not {num_particles}."
        )
    if not estimator.unbiased:
        warnings.warn(
            f"{estimator} is biased, and plain SGD will not average the bias away. Use "
            "RegressionCV() or the default for an unbiased gradient.",
            stacklevel=3,
        )


def name_of(fn: Callable, exact: bool = False) -> str:
    """A name for a model or guide that outlives the process, or else tells more apart."""
    fn = poutine.unwrap(fn)
    while isinstance(fn, partial):
        fn = fn.func
    name = getattr(fn, "__name__", type(fn).__name__)
    code = getattr(fn, "__code__", None)
    return f"{name} {code.co_filename}:{code.co_firstlineno} " if exact and code else name

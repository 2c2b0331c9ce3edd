"""Stochastic linear regression (Salimans and Knowles, 2013, arXiv:1206.6679)."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..natgrad.step_control import ALIGNED, DECAY, GROWTH, TRUST
from ..natgrad.steps import shorten, solve
from ..natgrad.trust_region import FIRST_RADIUS, next_radius, within_radius
from .base import DistributionOptimizer, Params
from .forms import SampleForm, form_of
from .learnable import Learnable

__all__ = ["StochasticRegression"]

_FALL = 10.0  # a fall in the ELBO of this many times its usual variation rejects a step
_PATIENCE = 4  # steps in a row without a finite density, after which q goes back
_MAX_WEIGHT = 0.5  # of one step's draws in the running means
# The weight is lr times a factor, if that is over 1. The factor grows by GROWTH with each step that
# keeps the last one's direction, and falls by DECAY with any other.
_MIN_FACTOR = GROWTH**-6  # the weight rises after six such steps, which chance seldom gives
_DRIFT_FACTOR = GROWTH**-2.5  # after four of them, q counts as far from its optimum
_FAR = 2.0  # a KL in nats: a move of two standard deviations
_RIDGE = 1e-9  # keeps a Gram matrix invertible when discrete draws are all alike
_RENAMED = {"haste": "rate_factor", "heading": "direction"}  # from format version 1


class StochasticRegression(DistributionOptimizer):
    """Fits q by regressing ``log p`` on q's sufficient statistics T, with no Fisher matrix.

    It keeps running means C of Cov[T, T] and g of Cov[T, log p], both from the same draws, and sets
    ``η = C⁻¹ g``. After ``num_steps`` it solves once with the sums over the second half of the run.
    Averaging before that solve removes the bias that each step's own regression has. Further steps
    go on adding to those sums. Other families use their score in place of T.

    While the steps keep their direction, new draws weigh more than ``lr``, so that a far start is
    soon forgotten. Steps stay in the family and in a trust region in KL. If the next draws show a
    large fall in the ELBO, they are dropped, q goes half way back and the region shrinks. If no
    batch entry has a finite density and gradient, the step is skipped with a warning, and q goes
    back only if the overflow lasts.

    Arguments:
        params: A `Learnable`, several of the same batch shape, or parameter groups of them.
        num_steps: The length of the run.
        num_samples: The draws of each step, which all groups share.
        pathwise: Whether to regress with the gradient of ``log p``, which is less noisy.
        lr: The weight of each step's draws in the running means. By default ``1/√num_steps``.

    Example:
        >>> from torch.distributions import Gamma
        >>> q = Learnable(Gamma(1.0, 1.0))
        >>> optimizer = StochasticRegression(q, num_steps=20, num_samples=4)
        >>> for _ in range(20):
        ...     _ = optimizer.step(Gamma(5.0, 2.0).log_prob)
        >>> round(q().concentration.item(), 3), round(q().rate.item(), 3)
        (5.0, 2.0)
    """

    def __init__(
        self,
        params: Params,
        num_steps: int = 1000,
        num_samples: int = 10,
        pathwise: bool = False,
        lr: float | None = None,
    ) -> None:
        self._failures = 0
        options = {"num_steps": num_steps, "num_samples": num_samples, "pathwise": pathwise}
        super().__init__(params, options | {"lr": lr})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        group = self.defaults | param_group
        for name in ("num_steps", "num_samples"):
            if not isinstance(group[name], int) or group[name] < 1:
                raise ValueError(f"{name} must be a positive integer, not {group[name]!r}.")
        if group["lr"] is None:
            group["lr"] = group["num_steps"] ** -0.5
        super().add_param_group(group)

    def _check_group(self, group: dict[str, Any], learnables: list[Learnable]) -> None:
        if not 0 <= group["lr"] <= 1:
            raise ValueError(f"lr is a weight, so it must be from 0 to 1, not {group['lr']}.")
        if any(other["num_samples"] != group["num_samples"] for other in self.param_groups):
            raise ValueError("num_samples must be the same in all groups: they share their draws.")
        shapes = {q().batch_shape for q in self._learnables + learnables}
        if len(shapes) > 1:
            raise ValueError(
                f"params have the batch shapes {sorted(map(tuple, shapes))}, but log_p gives one "
                "value for each batch entry. Make the extra dimensions events with Independent."
            )
        for q in learnables:
            if group["pathwise"] and not q().has_rsample:
                raise ValueError(
                    f"pathwise=True needs draws that move smoothly, which those of {q().unwrapped} "
                    "do not. Put it in a parameter group with pathwise=False."
                )

    def step(self, log_p: Callable[..., Tensor]) -> Tensor:  # type: ignore[override]
        """Draws from every distribution, and takes one step.

        Arguments:
            log_p: Takes one tensor of draws for each distribution, in order, and returns
                ``(num_samples, *batch_shape)``. It may use another minibatch at every step.

        Returns:
            ``E[log q - log p]`` for each batch entry. Its ``backward`` reaches the parameters
            inside ``log_p``, for another optimizer to use, and none of q's.
        """
        members = list(self._members())
        forms = [form_of(q, group["pathwise"]) for q, group in members]
        with torch.enable_grad():
            draws = [form.draw(members[0][1]["num_samples"]) for form in forms]
            residual, gradients = _evaluate(log_p, [q for q, _ in members], forms, draws)
            values = self._centred(residual.detach())
            moments = [
                form.moments(x, values, gradient)
                for form, x, gradient in zip(forms, draws, gradients, strict=True)
            ]
        loss = -residual.mean(0).to(members[0][0].dtype)
        residual = residual.detach()
        finite = residual.isfinite().all(0)
        for moment in (m for pair in moments for m in pair):
            finite = finite & moment.isfinite().reshape(*finite.shape, -1).all(-1)
        if not finite.all():
            warnings.warn(
                "log_p or its gradient is not finite at some draws, so they are skipped. If that "
                "goes on, start q inside the range where the density is positive.",
                stacklevel=3,
            )
        # A few failures, or NaN at every draw, may come from the data, so q stays. If the density
        # keeps overflowing, q has moved too far, and goes back.
        self._failures = 0 if finite.any() else self._failures + 1
        if self._failures and (self._failures < _PATIENCE or residual.isnan().all()):
            return loss
        accepted = self._accept(residual, finite)
        for (q, group), form, (gram, moment) in zip(members, forms, moments, strict=True):
            if q.coordinates.requires_grad:
                self._update(q, group, form, gram.detach(), moment.detach(), accepted)
        return loss

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_failures": self._failures}

    def __setstate__(self, state: dict[str, Any]) -> None:  # which load_state_dict calls too
        super().__setstate__(state)
        for key, entries in self.state.items():
            self.state[key] = {_RENAMED.get(name, name): x for name, x in entries.items()}

    def _accept(self, residual: Tensor, finite: Tensor) -> Tensor:
        """Accepts the batch entries whose ELBO has not fallen by many times its usual variation."""
        state = self.state[self._learnables[0].coordinates]
        elbo = torch.where(finite, residual.mean(0), 0.0)
        sd = torch.where(finite, residual.std(0, correction=0), 0.0)
        baseline, variation = state.get("baseline", elbo), state.get("variation", sd)
        accepted = finite & (elbo > baseline - _FALL * (1 + variation))
        seen = torch.maximum(sd, (elbo - baseline).abs())
        # Doubling lets the limit catch up when the falls are only the noise of minibatches.
        state["variation"] = torch.where(accepted, variation.lerp(seen, 0.2), 2 * variation + 1)
        state["variation"] = torch.where(finite, state["variation"], variation)
        state["baseline"] = torch.where(accepted, baseline.lerp(elbo, 0.5), baseline)
        return accepted

    def _centred(self, residual: Tensor) -> Tensor:
        """A single draw cannot be centred on itself, so earlier steps give it an intercept."""
        state = self.state.get(self._learnables[0].coordinates, {})
        return residual - state.get("baseline", residual.mean(0))

    @torch.no_grad()
    def _update(
        self,
        q: Learnable,
        group: dict[str, Any],
        form: SampleForm,
        gram: Tensor,
        moment: Tensor,
        accepted: Tensor,
    ) -> None:
        # The moments are those of the residual log p - log q, so solving gives a change in η.
        # That is the same recursion, without the cancellation of large natural parameters.
        state, theta = self.state[q.coordinates], q.coordinates
        accepted = accepted.reshape(accepted.shape + (1,) * (gram.dim() - accepted.dim()))
        gram, moment = torch.where(accepted, gram, 0.0), torch.where(accepted, moment, 0.0)
        if "step" not in state:
            state.update(step=0, gram=form.first_gram(), previous=theta.clone())
            state.update(gram_sum=torch.zeros_like(gram), moment_sum=torch.zeros_like(moment))
        if "radius" not in state:  # the first step, or a state saved without a trust region
            ones = torch.ones_like(theta[..., 0])
            state.update(radius=FIRST_RADIUS * ones, length=0 * ones, origin=theta.clone())
            state.update(direction=torch.zeros_like(moment), rate_factor=_MIN_FACTOR * ones)
        state["step"] += 1
        max_weight = max(min(_MAX_WEIGHT, group["num_samples"] / (2 * gram.size(-1))), group["lr"])
        weight = (group["lr"] * state["rate_factor"].clamp(min=1)).clamp(max=max_weight)
        weight = weight[..., None, None]
        restarted = _update_gram(state, form, gram, weight, accepted)
        if state["step"] > group["num_steps"] // 2:
            # A block that is still moving restarts its sums, whose draws are far from its optimum.
            kept = ~(restarted & (state["rate_factor"] >= 1))[..., None, None]
            state["gram_sum"] = kept * state["gram_sum"] + gram
            state["moment_sum"] = kept * state["moment_sum"] + moment
        state["previous"] = torch.where(accepted[..., 0], theta, state["previous"])
        if state["step"] >= group["num_steps"]:
            step = form.to_step(solve(state["gram_sum"], state["moment_sum"]))
            step = shorten(form.q, theta, step)
        else:
            step = _controlled_step(state, form, gram, moment, weight, group["num_samples"])
            max_factor = max_weight / (group["lr"] or max_weight)
            state["rate_factor"] = state["rate_factor"].clamp(_MIN_FACTOR, max_factor)
            step = step + (state["previous"] - theta) / 2  # zero where the step was accepted
        state["moment_sum"] = state["moment_sum"] - state["gram_sum"] @ form.to_coefficients(step)
        theta.add_(step)


def _update_gram(
    state: dict[str, Any], form: SampleForm, gram: Tensor, weight: Tensor, accepted: Tensor
) -> Tensor:
    """Updates the running Gram matrix, and restarts it for blocks that have moved over `_FAR`.

    Its entries are high powers of q's scale and of the distance moved, so old draws would outweigh
    new ones for hundreds of steps. Returns which blocks restarted.
    """
    theta, origin, running = form.theta.detach(), state["origin"], state["gram"]
    moved = form.to_coefficients(theta - origin)
    restarted = (form.product(moved, moved, running) / 2 > _FAR) & accepted[..., 0, 0]
    if restarted.any():
        with torch.random.fork_rng([]):  # so that one block does not change the others' draws
            running = torch.where(restarted[..., None, None], form.first_gram(), running)
        state["origin"] = torch.where(restarted[..., None], theta, origin)
    state["gram"] = torch.where(accepted, running.lerp(gram, weight), running)
    return restarted


def _controlled_step(
    state: dict[str, Any],
    form: SampleForm,
    gram: Tensor,
    moment: Tensor,
    weight: Tensor,
    draws: int,
) -> Tensor:
    """A step in the trust region. Its cosine with the last step sets the radius and the weight."""
    theta, running, last = form.theta.detach(), state["gram"], state["direction"]
    direction = solve(running, moment)
    drifting = (state["rate_factor"] > _DRIFT_FACTOR)[..., None, None]
    if draws >= 2 * gram.size(-1) and drifting.any():
        # Far from the optimum, regress on this step's draws alone. With the running Gram matrix,
        # the sampling error of a large linear term would be taken for curvature.
        far = (form.product(last, last, running) / 2 > _FAR)[..., None, None]
        own_fit = solve(gram.lerp(running, _RIDGE), moment)
        direction = torch.where(drifting & far, own_fit, direction)
    pairs = (direction, last), (direction, direction), (last, last)
    both, *own = (form.product(first, second, running) for first, second in pairs)
    aligned = both > ALIGNED * (own[0] * own[1]).sqrt()
    state["direction"] = direction
    state["rate_factor"] = state["rate_factor"] * torch.where(aligned, GROWTH, DECAY)
    # The radius stays above _FAR: cutting the occasional long step would bias the mean step.
    state["radius"] = next_radius(state["radius"], state["length"], ~aligned).clamp(min=_FAR)
    step, last_was_long = form.to_step(weight * direction), state["length"] > 2 * TRUST
    if last_was_long.any():
        # Staying in the family limits a step to halving a precision. Limit its rise alike, or noise
        # would narrow q to a point.
        step = torch.where(last_was_long[..., None], -shorten(form.q, theta, -step), step)
    step, state["length"] = within_radius(form.q, theta, step, state["radius"])
    return step


def _evaluate(
    log_p: Callable[..., Tensor],
    learnables: list[Learnable],
    forms: list[SampleForm],
    draws: list[Tensor],
) -> tuple[Tensor, list[Tensor | None]]:
    """``log p - log q`` at the draws, and its gradient to those that move with their q."""
    inputs = [
        x.detach().to(q.dtype if x.is_floating_point() else x.dtype).requires_grad_(x.requires_grad)
        for q, x in zip(learnables, draws, strict=True)
    ]
    values = log_p(*inputs)
    expected = (len(draws[0]), *forms[0].q.batch_shape)
    if not isinstance(values, Tensor) or values.shape != expected:
        found = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
        raise ValueError(
            f"log_p must return a tensor of shape {expected}, which is (num_samples, "
            f"*batch_shape), not {found}. Sum it over the event dimensions."
        )
    residual = values.double()
    gradients: list[Tensor | None] = []
    for form, x, seen in zip(forms, draws, inputs, strict=True):
        point = x.detach().requires_grad_(x.requires_grad)
        log_q = form.q.log_prob(point)
        residual = residual - log_q.detach()
        gradient = None
        if x.requires_grad:
            if values.requires_grad:
                (gradient,) = torch.autograd.grad(
                    values.sum(), seen, retain_graph=True, allow_unused=True
                )
            if gradient is None:
                raise ValueError(
                    "pathwise=True needs the gradient of log_p, but its result does not depend "
                    "differentiably on the draws. Use pathwise=False."
                )
            gradient = gradient - torch.autograd.grad(log_q.sum(), point)[0]
        gradients.append(gradient)
    return residual, gradients

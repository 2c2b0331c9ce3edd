"""Adam for the mean of a factorised Gaussian over a network's weights."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from numbers import Real
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..private import flatten
from .gradient_watch import ClippingMonitor, GradientSnapshot
from .learnable import is_coordinates
from .mean_step import widened
from .noise import NoiseStream
from .precision import PrecisionRegression
from .scale_bounds import cooling
from .weight_blocks import WeightBlock, blocks_of

__all__ = ["VariationalAdam"]

_FORMAT = 1


class VariationalAdam(Optimizer):
    """Fits a factorised Gaussian q to the posterior of any module's weights.

    The parameters hold q's mean, which Adam moves, with the prior's gradient added. The scales
    come from regressing the gradient at a draw on that draw's noise (Salimans and Knowles, 2013,
    arXiv:1206.6679). With one weight matrix, q tends to the ELBO's optimum. With more, that optimum
    predicts badly, so a scale is at most 1/√fan-in (0.1 for a vector), and all scales shrink
    together if a draw would cost over 0.05 nats of likelihood a row.

    At `step`, ``.grad`` must be the gradient of the *mean* negative log likelihood of a row. So
    with k draws or batches before a step, divide each loss by k.

    Arguments:
        params: Parameters, named parameters or parameter groups, which may set any option below.
        num_data: The number of rows in the whole training set, over all ranks.
        lr: Adam's rate. Let it decay, or the mean keeps Adam's jitter.
        prior_scale: The standard deviation of each weight's Gaussian prior, whose mean is zero.
        weight_decay: AdamW's decoupled decay. It shrinks the mean beyond what the prior does.
        temperature: Multiplies q's variances. At 1, q approximates the posterior itself.
        betas: As in Adam.
        eps: As in Adam.

    Example:
        >>> net, x, y = torch.nn.Linear(1, 1), torch.randn(400, 1), torch.randn(400, 1)
        >>> optimizer = VariationalAdam(net.parameters(), num_data=400, lr=0.01)
        >>> for _ in range(500):
        ...     optimizer.zero_grad()
        ...     with optimizer.sampled():
        ...         ((net(x) - y).square() / 2).mean().backward()
        ...     optimizer.step()
        >>> 0.04 < optimizer.stddev(net.bias).item() < 0.06  # exactly, 1/√401
        True
    """

    def __init__(
        self,
        params: Iterable[Any],
        num_data: float,
        lr: float = 1e-3,
        prior_scale: float = 1.0,
        weight_decay: float = 0.0,
        temperature: float = 1.0,
        *,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
    ) -> None:
        defaults = {"num_data": num_data, "prior_scale": prior_scale, "temperature": temperature}
        defaults_of_adam = {"lr": lr, "weight_decay": weight_decay, "betas": betas, "eps": eps}
        super().__init__(params, defaults | defaults_of_adam)
        self._blocks: list[WeightBlock] = []
        self._stream = NoiseStream()
        self._start_afresh()

    def _start_afresh(self) -> None:
        """Resets what a checkpoint does not hold."""
        self._sampling = False
        self._deviations: dict[WeightBlock, Tensor] = {}  # Σ (draw - mean), for the draws in .grad
        self._stream_before = self._stream  # as it was before the first of those draws
        self._failures = 0  # steps in a row that were not finite
        self._clipping = ClippingMonitor()
        self._generators: dict[torch.device, torch.Generator] = {}  # seeded anew for each draw

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        group = self.param_groups.pop()
        _check_group(group)
        self.param_groups.append(group)

    def stddev(self, parameter: Tensor) -> Tensor:
        """q's standard deviations, which are zero for a parameter that has always been frozen."""
        if not any(p is parameter for p in self._parameters()):
            raise ValueError("parameter is not one of this optimizer's. Pass the tensor itself.")
        for block in self._current_blocks():
            for p, precision in zip(block.parameters, block.precisions, strict=True):
                if p is parameter:
                    return (self._temperatures()[block.group] / precision).sqrt().to(p.dtype)
        return torch.zeros_like(parameter)

    @contextmanager
    def sampled(self) -> Iterator[None]:
        """Puts one draw from q in the parameters, and on leaving restores the mean exactly.

        To train, call ``backward`` inside. To predict, enter it under ``torch.no_grad()``: the
        draw then comes from torch's global generator, and has no effect on this optimizer.
        """
        self._refuse_inside("sampled()")
        parameters = self._parameters()
        before = GradientSnapshot(parameters)
        if before.is_empty():  # the module's own zero_grad has discarded the earlier draws
            self._deviations = {}
        stream, seed = self._stream, None
        if torch.is_grad_enabled():
            # One bad step is most likely the batch's fault, and leaves no trace in the noise.
            self._stream, seed = stream.advanced(attempt=max(self._failures - 1, 0))
        means: dict[WeightBlock, Tensor] = {}
        self._sampling = True
        try:
            with torch.no_grad():
                self._perturb(means, seed)
            yield
        finally:
            self._sampling = False
            after = GradientSnapshot(parameters)
            if trained := after.differs_from(before):
                if not self._deviations:
                    self._stream_before = stream
                self._stream = self._stream._replace(may_rewind=False)
                self._clipping.after_backward(after)
            with torch.no_grad():
                self._restore(means, trained)

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Clears the gradients, and forgets the draws that they came from."""
        if set_to_none:  # torch's wrappers around this loop take 3% of a small network's step
            for p in self._parameters():
                p.grad = None
        else:
            super().zero_grad(set_to_none=False)
        self._deviations = {}
        if not self._sampling:
            self._stream = self._stream.rewound()

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Updates q from the gradients. If any is not finite, it warns and changes nothing.

        Arguments:
            closure: Clears the gradients, computes the loss, calls its ``backward`` and returns it.
                It is called once, inside `sampled`.

        Returns:
            The closure's result, if there is a closure.
        """
        self._refuse_inside("step()")
        loss = None
        if closure is not None:
            self._stream = self._stream.rewound()
            with torch.enable_grad(), self.sampled():
                loss = closure()
        deviations, self._deviations = self._deviations, {}
        evidence = {block: block.evidence(deviation) for block, deviation in deviations.items()}
        if all(g is None for found in evidence.values() for g in found.gradients):
            raise RuntimeError(
                "step() has no gradient from a draw. Run the forward pass and backward() inside "
                "`with optimizer.sampled():` before each step, or pass a closure that does both."
            )
        norm = math.sqrt(sum(found.sums[0].item() for found in evidence.values()))
        if not math.isfinite(norm + sum(found.sums[2].item() for found in evidence.values())):
            self._stream, self._failures = self._stream_before, self._failures + 1
            warnings.warn("The gradient is not finite, so this step is skipped.", stacklevel=4)
            return loss
        self._clipping.before_step(self._parameters(), norm)
        temperatures, layered = self._temperatures(), self._is_layered()
        for block, found in evidence.items():
            group, temperature = self.param_groups[block.group], temperatures[block.group]
            block.update(found, group, self.state, temperature, layered)
        self._stream, self._failures = NoiseStream(self._stream.seed, self._stream.steps + 1), 0
        return loss

    def state_dict(self) -> dict[str, Any]:
        """Adam's moments, q's precisions, the position in the noise, and a format version."""
        stream = self._stream if self._stream.steps else NoiseStream()
        positions = {p: index for index, p in enumerate(self._parameters())}
        blocks = [
            vars(block.regression) | {"params": [positions[p] for p in block.parameters]}
            for block in self._blocks
            if block.regression.count
        ]
        shapes = [list(p.shape) for p in positions]
        own = {"version": _FORMAT, "shapes": shapes, "blocks": blocks, "noise": stream._asdict()}
        return super().state_dict() | own

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resumes a run. The means are in the module's own ``state_dict``."""
        self._refuse_inside("load_state_dict()")
        if state_dict.get("version") != _FORMAT or "noise" not in state_dict:
            raise ValueError(
                f"state_dict has the format version {state_dict.get('version')}, and this "
                f"VariationalAdam reads {_FORMAT}. Is it another optimizer's, or a later release's?"
            )
        members = [(p, i) for i, group in enumerate(self.param_groups) for p in group["params"]]
        if (shapes := [list(p.shape) for p, _ in members]) != state_dict["shapes"]:
            raise ValueError(
                f"state_dict is for parameters of the shapes {state_dict['shapes']}, not {shapes}."
            )
        blocks = []
        for saved in map(dict, state_dict["blocks"]):
            parameters, groups = zip(*(members[i] for i in saved.pop("params")), strict=True)
            saved["precision"] = _copied(saved["precision"], parameters[0])
            blocks.append(WeightBlock(list(parameters), groups[0], PrecisionRegression(**saved)))
        stream = NoiseStream(**state_dict["noise"])
        super().load_state_dict(state_dict)
        # torch would share these with the saved state, and round them to a half-precision dtype.
        for index, saved in state_dict["state"].items():
            p = members[index][0]
            for name in saved.keys() - {"step"}:
                self.state[p][name] = _copied(saved[name], p)
        self._blocks, self._stream = blocks, stream
        self._start_afresh()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_blocks": self._blocks, "_stream": self._stream}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._start_afresh()

    def _parameters(self) -> list[Tensor]:
        return [p for group in self.param_groups for p in group["params"]]

    def _current_blocks(self) -> list[WeightBlock]:
        """The blocks of the parameters that are trainable, or that were frozen after training."""
        if not self._deviations:  # until its first step, a module may still be moved or frozen
            self._blocks = [block for block in self._blocks if block.regression.count]
        known = {id(p) for block in self._blocks for p in block.parameters}
        for index, group in enumerate(self.param_groups):
            others = [p for p in group["params"] if id(p) not in known]
            if new := [p for p in others if p.requires_grad and p.numel()]:
                with torch.inference_mode(False):
                    self._blocks += blocks_of(new, index, group["prior_scale"])
        return self._blocks

    def _is_layered(self) -> bool:
        """Whether q is over more than one weight matrix or kernel."""
        return sum(block.matrices for block in self._blocks) > 1

    def _temperatures(self) -> list[float]:
        """Each group's factor on its variances."""
        effective = sum(block.regression.cross for block in self._blocks) * self._is_layered()
        return [g["temperature"] * cooling(effective, g["num_data"]) for g in self.param_groups]

    def _refuse_inside(self, call: str) -> None:
        if self._sampling:
            raise RuntimeError(
                f"{call} was called inside sampled(), where the parameters hold a draw and not the "
                "mean. Call it after the `with` block. A closure for step() needs no such block."
            )

    def _perturb(self, means: dict[WeightBlock, Tensor], seed: int | None) -> None:
        """Makes the draw, and puts each block's mean in ``means`` before it changes."""
        seeded: dict[torch.device, torch.Generator] = {}
        blocks, temperatures = self._current_blocks(), self._temperatures()
        for block in blocks:
            device = block.regression.precision.device
            if seed is not None and device not in seeded:
                if device not in self._generators:
                    self._generators[device] = torch.Generator(device)
                seeded[device] = self._generators[device].manual_seed(seed + len(seeded))
            means[block] = block.values()
            block.perturb(temperatures[block.group], seeded.get(device))
        torch.clear_autocast_cache()  # it would serve the weights as they were

    def _restore(self, means: dict[WeightBlock, Tensor], trained: bool) -> None:
        # The draws are independent, so .grad times their summed deviations has the mean of one
        # draw's product, however the loss weighs them. Nothing is read from .grad before the step,
        # by when it has been reduced over ranks, unscaled and clipped.
        for block in list(reversed(means)):  # in case two parameters share their memory
            mean = means.pop(block)
            if trained:
                deviation = widened(flatten(block.parameters) - mean)
                if block in self._deviations:
                    deviation += self._deviations[block]
                self._deviations[block] = deviation
            block.assign(mean)
        torch.clear_autocast_cache()


def _copied(value: Tensor, parameter: Tensor) -> Tensor:
    """A saved tensor on a parameter's device, and in its dtype or float32."""
    dtype = torch.promote_types(parameter.dtype, torch.float32)
    return value.to(parameter.device, dtype, copy=True, memory_format=torch.contiguous_format)


def _check_group(group: dict[str, Any]) -> None:
    for name in ("num_data", "prior_scale", "temperature"):
        if not isinstance(group[name], Real) or not 0 < group[name] < math.inf:
            raise ValueError(f"{name} must be a finite positive number, not {group[name]!r}.")
    for name in ("lr", "weight_decay", "eps"):
        if not 0 <= group[name] < math.inf:
            raise ValueError(f"{name} must be finite and not negative, not {group[name]!r}.")
    if len(group["betas"]) != 2 or not all(0 <= beta < 1 for beta in group["betas"]):
        raise ValueError(f"betas must be two numbers from 0 to below 1, not {group['betas']!r}.")
    for name in ("num_data", "prior_scale", "temperature"):
        group[name] = float(group[name])  # torch.load refuses NumPy's numbers
    for p in group["params"]:
        if p.is_complex():
            raise ValueError("params must be real. Keep a complex weight as torch.view_as_real.")
        if is_coordinates(p):
            raise ValueError(
                "params holds a Learnable, which is a distribution already. Give it to "
                "NaturalGradient or StochasticRegression."
            )

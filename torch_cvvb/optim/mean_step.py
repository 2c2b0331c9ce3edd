"""The step of a Gaussian's mean: AdamW's, with the prior's gradient added."""

from typing import Any

import torch
from torch import Tensor

from ..private import fused_adam

__all__ = ["move_means", "widened"]


def move_means(members: list[tuple[Tensor, Tensor, dict[str, Any]]], group: dict[str, Any]) -> None:
    """Takes the step, given each parameter with its gradient and its state, which may be empty.

    The parameters are of one device and dtype.
    """
    means, gradients, first, second, steps = [], [], [], [], []
    for parameter, gradient, state in members:
        mean = widened(parameter).contiguous()  # the kernel ignores strides
        if not state:
            state["step"] = 0
            state["exp_avg"], state["exp_avg_sq"] = torch.zeros_like(mean), torch.zeros_like(mean)
        if group["weight_decay"]:
            mean.mul_(1 - group["lr"] * group["weight_decay"])
        means.append(mean)
        gradients.append(gradient.contiguous())
        first.append(state["exp_avg"])
        second.append(state["exp_avg_sq"])
        state["step"] += 1
        steps.append(state["step"])
    counts = {n: means[0].new_full((), n, dtype=torch.float32) for n in set(steps)}
    fused_adam(
        [means, gradients, first, second],
        [counts[n] for n in steps],
        lr=float(group["lr"]),
        beta1=group["betas"][0],
        beta2=group["betas"][1],
        eps=group["eps"],
        weight_decay=group["prior_scale"] ** -2 / group["num_data"],
    )
    for (parameter, _, _), mean in zip(members, means, strict=True):
        if mean is not parameter:
            parameter.copy_(mean)


def widened(x: Tensor) -> Tensor:
    """The tensor itself, or a float32 copy of a half-precision one."""
    return x if x.element_size() >= 4 else x.float()

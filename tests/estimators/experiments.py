"""Repeats of a gradient estimate, and the true gradient to hold them against."""

import functools

import torch

from tests.cases import CASES
from tests.truth import integrate
from torch_cvvb import kl


def gradients(case, log_p, estimator, num_samples, repeats, calls=1, dtype=torch.float64):
    """Independent estimates, `(repeats, n)`, from the last of `calls` calls."""
    for _ in range(calls):
        parameters = case.parameters(repeats, dtype=dtype)
        loss = kl(case.build(parameters), log_p, estimator, num_samples)
    return torch.autograd.grad(loss.sum(), parameters)[0]


def true_gradient(case, log_p):
    parameters = case.parameters()
    q = case.build(parameters)
    divergence = integrate(q, lambda x: q.log_prob(x) - log_p(x))
    return torch.autograd.grad(divergence, parameters)[0]


@functools.cache
def problem(name):
    """A log density outside the family of the case, and the true gradient for it."""
    case = CASES[name]
    p = case.p()

    def log_p(x):
        flat = x.reshape(*x.shape[: x.dim() - len(p.event_shape)], -1).double()
        total = flat @ torch.arange(1.0, flat.shape[-1] + 1, dtype=torch.float64)
        return p.log_prob(x) + 2 / (1 + (total - 1) ** 2)

    return log_p, true_gradient(case, log_p)

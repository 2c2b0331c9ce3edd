"""Expectations by enumeration or on a fine grid, which share no code with the package."""

import math

import torch
import torch.distributions as td

__all__ = ["grid", "integrate"]

POINTS = {1: 20001, 2: 201, 3: 61}


def grid(q):
    """Values of an unbatched q, and the log of the volume that each stands for."""
    if q.has_enumerate_support:
        return q.enumerate_support(), 0.0
    if q.support.is_discrete:
        return torch.arange(200, dtype=torch.float64), 0.0
    support = (
        td.constraints.interval(-math.pi, math.pi) if isinstance(q, td.VonMises) else q.support
    )
    if isinstance(q, td.MixtureSameFamily):
        support = td.constraints.real
    bijection = td.biject_to(support)
    shape = bijection.inverse_shape(q.event_shape)
    dim = math.prod(shape)
    reach = 16.0 if isinstance(q, td.Cauchy | td.StudentT) else 4.0 if dim == 1 else 2.8
    t = torch.linspace(-reach, reach, POINTS[dim], dtype=torch.float64)
    mesh = torch.cartesian_prod(*[t] * dim).reshape(-1, dim)
    unconstrained = mesh.sinh().reshape(-1, *shape)
    x = bijection(unconstrained)
    log_volume = bijection.log_abs_det_jacobian(unconstrained, x)
    log_volume = log_volume + (mesh.cosh() * (t[1] - t[0])).log().sum(-1)
    keep = q.log_prob(x) + log_volume > -50
    return x[keep], log_volume[keep]


def integrate(q, function):
    """E_q[function], differentiable in the parameters of q."""
    x, log_volume = grid(q)
    return torch.tensordot((q.log_prob(x) + log_volume).exp(), function(x), 1)

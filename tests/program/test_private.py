"""Each private name of torch still does what the package takes it to do."""

import sys

import pytest
import torch
from torch.distributions import Beta, Gamma, Normal, Wishart
from torch.overrides import TorchFunctionMode

from torch_cvvb import private


def test_a_mapped_tensor_shows_all_its_draws():
    x, seen = torch.randn(2, 3), []

    def look(column):
        seen.extend([private.is_mapped(column), private.draws_dim(column)])
        assert torch.equal(private.unmapped(column), x) and not private.is_mapped(x)
        return column

    torch.vmap(look, in_dims=1)(x)
    assert seen == [True, 1]


def test_a_dispatch_mode_sees_validation_and_writes():
    class Log(private.DispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            seen.append(func)
            return func(*args, **(kwargs or {}))

    seen, modules = [], set(sys.modules)
    with Log():
        Normal(0.0, 1.0, validate_args=True).loc.add_(1)
    assert private.VALIDATION_CHECK in seen
    assert private.written_arguments(seen[-1]) == [(0, "self")]
    assert "torch._dynamo" not in set(sys.modules) - modules


def test_modes_and_subclasses_can_be_switched_off():
    class Refuse(TorchFunctionMode):
        def __torch_function__(self, *args, **kwargs):
            raise AssertionError

    class Marked(torch.Tensor):
        pass

    x = torch.ones(1).as_subclass(Marked)
    with Refuse(), private.without_function_modes():
        torch.ones(1)
    with private.without_subclasses():
        assert type(x + 1) is torch.Tensor
    assert type(x + 1) is Marked


def test_hooks_validation_and_batch_shapes():
    x, q = torch.ones(1, requires_grad=True), Normal(0.0, 1.0, validate_args=False)
    assert not private.has_backward_hooks(x)
    x.register_hook(torch.neg)
    private.set_batch_shape(q, torch.Size([2]))
    assert private.has_backward_hooks(x) and q.batch_shape == (2,)
    assert private.validates() and not private.validates(q)


def test_the_samplers_gradients_are_those_of_rsample(float64):
    a, b = torch.tensor([0.5, 3.0], requires_grad=True), torch.tensor(2.0)
    x = Gamma(a, 1.0).rsample()
    torch.testing.assert_close(private.gamma_gradient(a, x), torch.autograd.grad(x.sum(), a)[0])
    x = Beta(a, b).rsample()
    speed = (1 - x) * private.dirichlet_gradient(x, a, a + b)
    torch.testing.assert_close(speed, torch.autograd.grad(x.sum(), a)[0])


def test_the_samplers_have_the_right_means():
    gammas = private.standard_gamma(torch.full((4000,), 3.0))
    matrices = private.bartlett_sample(Wishart(torch.tensor(3.0), torch.eye(2)), torch.Size([4000]))
    assert gammas.mean().item() == pytest.approx(3, abs=4 * (3 / 4000) ** 0.5)
    assert (matrices.mean(0) - 3 * torch.eye(2)).abs().max() < 4 * (6 / 4000) ** 0.5


def test_what_a_replay_relies_on():
    x = torch.ones(3, requires_grad=True)
    with private.below_autograd():
        y = private.entry_point(torch.ops.aten.mul.Tensor)(x, 2).add_(1)
    assert y.tolist() == [3, 3, 3] and not y.requires_grad
    assert (private.version(y), private.version(y.add_(1))) == (0, 1)
    assert private.memory_of(y) == private.memory_of(y[1:]) != private.memory_of(x)
    inside = torch.vmap(lambda z: z * private.inside_transform())(y)
    assert inside.all() and not private.inside_transform()

"""Whatever changes between replays, a recorded function gives what the ordinary one does."""

import collections
import dataclasses
import shutil
import threading
import types

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.nn import functional as F
from torch.nn.utils.rnn import PackedSequence

import torch_cvvb as cvvb
from tests.jit import fuzz
from torch_cvvb.jit import Recorded

WARM = 6


def agree(fn, calls, **options):
    """Compares each call with an ordinary one, and returns how they ran."""
    recorded, tiers = Recorded(fn, True, **options), []
    for args in calls:
        torch.testing.assert_close(recorded(*args), fn(*args))
        tiers.append(recorded.tier)
    return tiers


@pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")
def test_random_programs_whose_inputs_change():
    tiers = sum(map(fuzz.try_seed, range(10)), collections.Counter())
    assert tiers["fused"] > tiers.total() / 3


def test_a_mask_that_keeps_more_rows_leaves_the_workspace_alone():
    x, w = torch.randn(3000, 200), torch.randn(200, 8)  # so wide that torch has the product
    masks = [torch.arange(3000) >= missing for missing in [9] * WARM + [0] + [9] * 2]
    tiers = agree(lambda x, m: (x[m] @ w).tanh().mean(0), [(x, mask) for mask in masks])
    assert tiers[WARM] == "ordinary" and tiers[WARM - 1] == tiers[-1] != "ordinary"


RNN = torch.nn.GRU(1, 2).requires_grad_(False)
STEPS = torch.linspace(0, 1, 6)[:, None]
CTC = torch.linspace(0, 9, 36).view(4, 3, 3).sin().log_softmax(-1), torch.tensor([[1, 2]] * 3)
LENGTHS = {
    "packed argument": lambda n: RNN(PackedSequence(STEPS, n))[0],
    "tensor_split": lambda n: STEPS.tensor_split(n)[0].sum(),
    "repeat_interleave": lambda n: STEPS[:3].repeat_interleave(n, 0),
    "ctc_loss": lambda n: F.ctc_loss(*CTC, torch.full((3,), 4), n.clamp(max=2)),
}


@pytest.mark.parametrize("name", LENGTHS)
def test_integers_that_an_operator_takes_for_sizes(name):
    lengths = [[2, 2, 2]] * WARM + [[3, 2, 1], [2, 2, 2]]
    assert agree(LENGTHS[name], [(torch.tensor(n),) for n in lengths])[-1] != "ordinary"


def test_integers_that_are_mere_numbers_may_change():
    def fn(labels):
        picked = F.embedding(labels, STEPS).sum() + labels.to(STEPS).square()
        return picked + F.cross_entropy(CTC[0][0], labels.reshape(3))

    assert agree(fn, [(torch.randint(3, (3,)),) for _ in range(12)])[-1] != "ordinary"


def test_a_custom_operator_is_not_replayed():
    calls = []

    @torch.library.custom_op("cvvb_test::count", mutates_args=())
    def count(x: torch.Tensor) -> torch.Tensor:
        calls.append(None)
        return x + len(calls) // 5

    recorded = Recorded(lambda: count(STEPS)[0], True, frozen=True)
    assert [recorded().item() for _ in range(12)] == [i // 5 for i in range(1, 13)]


class Plain:
    def __init__(self, y):
        self.y = y

    def get(self):
        return self.y


Frozen = dataclasses.make_dataclass("Frozen", ["y"], frozen=True, slots=True)
HOLDERS = {  # each is how to make one, to read it and to change it
    "defaultdict": (
        lambda y: collections.defaultdict(list, y=y),
        lambda h: h["y"],
        lambda h, y: h.update(y=y),
    ),
    "deque": (lambda y: collections.deque([y], 1), lambda h: h[0], lambda h, y: h.append(y)),
    "object": (Plain, Plain.get, Plain.__init__),
    "frozen": (Frozen, lambda h: h.y, Frozen.__init__),
    "method": (lambda y: Plain(y).get, lambda h: h(), lambda h, y: h.__self__.__init__(y)),
    "closure": (
        lambda y: lambda: y,
        lambda h: h(),
        lambda h, y: setattr(h.__closure__[0], "cell_contents", y),
    ),
    "array": (
        lambda y: Plain(y.numpy()),
        lambda h: torch.tensor(h.y),
        lambda h, y: np.copyto(h.y, y.numpy()),
    ),
    "number": (
        lambda y: Plain(y.item()),
        lambda h: torch.tensor([h.y]),
        lambda h, y: h.__init__(y.item()),
    ),
    "module": (
        lambda y: torch.nn.Threshold(9, y.item()),
        lambda h: h(STEPS[0]),
        lambda h, y: setattr(h, "value", y.item()),
    ),
}


@pytest.mark.parametrize("name", HOLDERS)
def test_what_is_replaced_inside_an_argument_is_noticed(name):
    make, read, change = HOLDERS[name]
    holder, recorded = make(torch.ones(1)), Recorded(lambda h: read(h) * 2, True)
    assert [recorded(holder) for _ in range(WARM)] == [2] * WARM and recorded.tier != "ordinary"
    change(holder, torch.full((1,), 5.0))
    assert recorded(holder) == 10


def test_an_argument_that_cannot_be_looked_into_is_not_recorded():
    holder = types.SimpleNamespace(inner=threading.local())
    recorded = Recorded(lambda h: h.inner.y * 2, True, name="The step")
    with pytest.warns(UserWarning, match="cannot be looked into"):
        for i in range(12):
            holder.inner.y = torch.tensor(i // 9)
            assert recorded(holder) == 2 * (i // 9)


def test_a_function_that_changes_its_argument_keeps_doing_so():
    def fn(state):
        state.y = state.y + 1

    state, recorded = Plain(torch.zeros(())), Recorded(fn, True)
    for _ in range(12):
        recorded(state)
    assert state.y == 12


def test_arguments_that_come_to_overlap():
    def fn(a, b):
        return a.add_(1).sum() + b.exp().sum()

    recorded = Recorded(fn, True)
    for _ in range(WARM):
        recorded(torch.zeros(3), torch.zeros(3))
    x, y = torch.zeros(4), torch.zeros(4)
    torch.testing.assert_close(recorded(x[1:], x[:3]), fn(y[1:], y[:3]))


class Noisy(torch.nn.Module):
    def shift(self, x):
        return x + self.training


def test_each_mode_of_a_module_has_its_recording_even_if_only_a_method_is_used():
    net = Noisy()
    recorded = Recorded(lambda x: net.shift(x), True)
    for i in range(16):
        net.train(i % 2 == 0 or i < WARM)
        assert recorded(torch.zeros(())) == net.training
    assert len(recorded) == 2 and recorded.tier != "ordinary"


HOOKS = {
    "forward": lambda net, note: net.register_forward_hook(note),
    "before": lambda net, note: net.register_forward_pre_hook(note),
    "backward": lambda net, note: net.register_full_backward_hook(note),
    "global": lambda net, note: torch.nn.modules.module.register_module_forward_hook(note),
    "tensor": lambda net, note: net.bias.register_hook(note),
    "accumulated": lambda net, note: net.bias.register_post_accumulate_grad_hook(note),
}


@pytest.mark.filterwarnings("ignore:This program cannot be mapped")
@pytest.mark.parametrize("name", HOOKS)
def test_a_late_hook_runs_at_every_step(name):
    net, seen = torch.nn.Linear(1, 1), []

    def model():
        x = STEPS * pyro.param("gain", torch.ones(()))
        pyro.sample("y", dist.Normal(pyro.module("net", net)(x), 1.0).to_event(2), obs=STEPS)

    def guide():
        pass

    elbo = cvvb.JitTraceCV_ELBO(2, ignore_jit_warnings=True)
    for _ in range(WARM):
        elbo.loss_and_grads(model, guide)
    assert elbo._recorded.tier != "ordinary"
    with HOOKS[name](net, lambda *_: seen.append(None)):
        for _ in range(WARM):
            seen.clear()
            elbo.loss_and_grads(model, guide)
            assert seen


def test_a_custom_backward_pass_may_read_its_gradient():
    class Clipped(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            return x.clone()

        @staticmethod
        def backward(ctx, gradient):
            return gradient / max(1.0, *gradient.tolist())

    def fn(x):
        x = x.detach().requires_grad_()
        return torch.autograd.grad(Clipped.apply(x).round().detach() @ Clipped.apply(x), x)

    agree(fn, [(torch.full((2,), x),) for x in [1.0] * WARM + [7.0]])

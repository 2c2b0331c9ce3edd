"""A recorded function does what the ordinary one does, whatever it does."""

import copy
import itertools
import pickle
import random
import warnings

import numpy as np
import pytest
import torch
from torch.distributions import Gamma, MultivariateNormal, Normal

from torch_cvvb.jit import Recorded

CALLS = 12


def mapped_gradient():
    data = torch.linspace(-1, 1, 20)

    def fn(x):
        x = x.detach().requires_grad_()
        density = torch.vmap(lambda z: Normal(z[0], z[1].exp(), False).log_prob(data).sum())(x)
        return {"value": density.detach(), "gradient": torch.autograd.grad(density.sum(), x)}

    return fn, []


def optimiser_step():
    weight, moment = torch.ones(3, requires_grad=True), torch.zeros(3)

    def fn(x):
        noisy = Gamma(weight.exp(), 1.0).rsample() + torch.randn(3)
        (grad,) = torch.autograd.grad((x @ noisy).square().mean(), weight)
        moment.lerp_(grad, 0.5)
        weight.data[1:].sub_(0.01 * moment[1:].tanh())
        return moment

    return fn, [weight, moment]


def scratch_memory():
    def fn(x):
        table = torch.zeros(2, 3)
        table[0] = 1.0
        early = x[:2] * table
        table[1] = 2.0
        buffer = torch.tensor([1.0, 2.0, 3.0])
        before = buffer + x[0]
        buffer += x[1]
        return early, x[:2] * table, before, buffer + x[0], (x * 2).unsqueeze_(0), torch.ones(2)

    return fn, []


def linear_algebra():
    def fn(x):
        x = x.detach().requires_grad_()
        value = MultivariateNormal(x[0], x.T @ x + torch.eye(3)).log_prob(x).sum()
        return value.detach(), torch.autograd.grad(value, x)

    return fn, []


def batch_norm():
    layer = torch.nn.BatchNorm1d(3).requires_grad_(False)
    return lambda x: (layer(x), x + 1)[1], list(layer.buffers())


def own_generator():
    generator = torch.Generator().manual_seed(1)
    return lambda x: x + torch.rand(3, generator=generator), []


def rare_branch():
    count = torch.zeros(())

    def fn(x):
        noise = torch.randn(3)
        count.add_(1)
        return x + noise if count % 9 else x - noise

    return fn, [count]


REPLAYED = [
    *(mapped_gradient, optimiser_step, scratch_memory, linear_algebra, batch_norm),
    *(own_generator, rare_branch),
]


def late(x):
    """Zero until well after the recording and its check."""
    return (x[0, 0] > 1e3) * x[0]


def counter():
    steps = itertools.count()
    return lambda x: x * next(steps)


def rebinding():
    state = [torch.zeros(3)]

    def fn(x):
        state[0] = state[0] + x[0]
        return state[0]

    return fn


def caught_error():
    def fn(x):
        try:
            return torch.linalg.cholesky(torch.diag(late(x).abs()))
        except torch.linalg.LinAlgError:
            return x

    return fn


READERS = {
    "item": lambda: lambda x: x * late(x)[0].item(),
    "tolist": lambda: lambda x: x * late(x).tolist()[0],
    "numpy": lambda: lambda x: x * float(np.sum(late(x).numpy())),
    "array": lambda: lambda x: x * float(np.asarray(late(x))[0]),
    "list of tensors": lambda: lambda x: torch.tensor([late(x)[0], 1.0]),
    "old constructor": lambda: lambda x: torch.Tensor([late(x)[0], 1.0]),
    "copy": lambda: lambda x: torch.tensor(late(x)),
    "deepcopy": lambda: lambda x: copy.deepcopy(late(x)),
    "parameter": lambda: lambda x: torch.nn.Parameter(late(x), False) + x.data,
    "branch": lambda: lambda x: x if late(x).any() else -x,
    "equal": lambda: lambda x: x * torch.equal(late(x), torch.zeros(3)),
    "allclose": lambda: lambda x: x * torch.allclose(late(x), torch.zeros(3)),
    "mask": lambda: lambda x: x * len(x[0][late(x) != 0]),
    "unique": lambda: lambda x: x * len(late(x).unique()),
    "index": lambda: lambda x: x[(late(x)[0] > 0).long()],
    "python's random": lambda: lambda x: x * random.random(),
    "counter": counter,
    "rebinding": rebinding,
    "caught error": caught_error,
}


def run(fn, compile, **options):
    recorded, results, tiers = Recorded(fn, compile, **options), [], set()
    torch.manual_seed(0)
    random.seed(0)
    for i in range(CALLS):
        x = torch.randn(4, 3)
        x[0, 0] += 2e3 * (i == CALLS - 2 and "late" in options.get("name", ""))
        results.append(copy.deepcopy(recorded(x)))
        tiers.add(recorded.tier)
    return [*results, torch.rand(2)], tiers


@pytest.mark.parametrize("compile", ["auto", True])
@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize("make", REPLAYED)
def test_replays_give_the_results_the_state_and_the_random_stream(make, frozen, compile):
    (ordinary, state), (fn, replayed_state) = make(), make()
    results, tiers = run(fn, compile, frozen=frozen)
    assert tiers != {"ordinary"}
    torch.testing.assert_close([results, replayed_state], [run(ordinary, False)[0], state])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", READERS)
def test_nothing_that_python_has_read_is_baked_in(name):
    ordinary, *replayed = (run(READERS[name](), c, name="late")[0] for c in (False, "auto", True))
    torch.testing.assert_close(replayed, [ordinary] * 2)


@pytest.mark.parametrize("frozen", [False, True])
def test_a_tensor_that_the_function_reaches_may_change_in_place(frozen):
    data = torch.ones(3)
    recorded = Recorded(lambda x: x + data.exp().sum(), frozen=frozen)
    for i in range(3 * CALLS):
        if i > CALLS:
            data.mul_(0.9)
        torch.testing.assert_close(recorded(torch.zeros(())), data.exp().sum())
    assert recorded.tier != "ordinary"


def test_an_argument_is_told_from_the_same_tensor_reached_otherwise():
    data = torch.arange(3.0)
    recorded = Recorded(lambda x, y: x - data + 2 * y)
    for _ in range(CALLS):
        recorded(data, data)
    ones = torch.ones(3)
    torch.testing.assert_close(recorded(ones, ones), 3 - data)
    torch.testing.assert_close(recorded(ones, data), 1 + data)


def test_results_are_the_callers_own():
    recorded = Recorded(lambda x: (torch.ones(2), x.clone(), x + 1, x + 1))
    x = torch.zeros(2)
    for _ in range(CALLS):
        assert [y.add_(1)[0].item() for y in recorded(x)] == [2, 1, 2, 2]
    assert recorded.tier != "ordinary" and not x.any()


def test_each_signature_has_a_recording_and_they_are_bounded():
    recorded = Recorded(lambda x, power: x.sum() ** power / len(x), capacity=3)
    for size, power, _ in itertools.product((1, 2, 3), (2, 3), range(CALLS)):
        assert recorded(torch.ones(size), power).item() == size ** (power - 1)
    assert len(recorded) == 3


def test_an_error_is_the_functions_own_and_state_changes_once():
    count = torch.zeros(())

    def fn(scale):
        count.add_(1)
        return Normal(0.0, scale, validate_args=True).entropy()

    recorded = Recorded(fn)
    for _ in range(CALLS):
        recorded(torch.ones(()))
    with pytest.raises(ValueError, match="scale"):
        recorded(-torch.ones(()))
    assert count == CALLS + 1


def test_only_a_named_function_warns():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        run(lambda x: x * x.sum().item(), True)
    recorded = Recorded(lambda x: x * x.sum().item(), name="The step")
    with pytest.warns(UserWarning, match="The step cannot use a recording.*item") as caught:
        for _ in range(3 * CALLS):
            recorded(torch.randn(2))
    assert len(caught) == 1


def test_announced_calls_bring_the_recording_forward_and_copies_start_afresh():
    recorded = Recorded(torch.exp)
    recorded.expect(50)
    for _ in range(4):
        recorded(torch.ones(2))
    assert recorded.tier != "ordinary"
    twin = pickle.loads(pickle.dumps(recorded))
    assert len(twin) == 0 and twin(torch.zeros(())) == 1


def test_a_bad_option_is_named():
    with pytest.raises(ValueError, match="compile must be"):
        Recorded(torch.exp, "yes")

"""VariationalAdam: its answers against closed forms, and its conduct as a torch optimizer."""

import copy
import io
import os
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch
from torch import nn

import torch_cvvb as cvvb
from torch_cvvb.optim import NaturalGradient, StochasticRegression, VariationalAdam
from torch_cvvb.optim.noise import standard_noise

ROWS = 200


def linear_data(features=4):
    """Correlated columns of very different scales."""
    x = (torch.randn(ROWS, features) + torch.randn(ROWS, 1)) * torch.logspace(-1.5, 0.5, features)
    return x, x.sum(1, keepdim=True) + 1 + torch.randn(ROWS, 1)


def loss_of(net, x, y):
    return (net(x) - y).square().mean() / 2


def flat(tensors):
    return torch.cat([x.detach().flatten() for x in tensors])


def scales(net, optimizer):
    return flat(map(optimizer.stddev, net.parameters()))


def assert_mean_field(mean, scale, x, y, prior_scale=1.0, temperature=1.0):
    """Over 1,000 steps the regression's own error in a scale is about 4%."""
    x = nn.functional.pad(x, (0, 1), value=1.0)
    precision = x.T @ x + torch.eye(x.size(1)) / prior_scale**2
    sd = precision.diagonal().rsqrt()
    assert ((mean - torch.linalg.solve(precision, x.T @ y)[:, 0]) / sd).abs().max() < 0.4
    errors = (scale / sd / temperature**0.5).log()
    assert errors.abs().max() < 0.2 and errors.mean().abs() < 0.1


def train(net, optimizer, x, y, steps):
    for _ in range(steps):
        optimizer.zero_grad()
        with optimizer.sampled():
            loss_of(net, x, y).backward()
        optimizer.step()


def annealed(optimizer, steps=1000):
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        yield
        schedule.step()


def network(width=8, dtype=torch.float32, steps=5):
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(4, width), nn.Tanh(), nn.Linear(width, 1)).to(dtype)
    optimizer = VariationalAdam(net.named_parameters(), ROWS, lr=0.01)
    x, y = (a[:20].to(dtype) for a in linear_data())
    train(net, optimizer, x, y, steps)
    return net, optimizer, x, y


def saved(net, optimizer):
    file = io.BytesIO()
    torch.save([net.state_dict(), optimizer.state_dict()], file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def assert_same(first, second):
    if isinstance(first, dict):
        assert first.keys() == second.keys()
        first, second = list(first.values()), [second[key] for key in first]
    if isinstance(first, list):
        for pair in zip(first, second, strict=True):
            assert_same(*pair)
    else:
        assert torch.equal(first, second) if torch.is_tensor(first) else first == second


@pytest.mark.parametrize(
    ("seed", "options"), [(0, {}), (1, {"prior_scale": 0.1}), (2, {"temperature": 0.25})]
)
def test_a_linear_model_gets_the_exact_mean_field(seed, options):
    torch.manual_seed(seed)
    net, (x, y) = nn.Linear(4, 1), linear_data()
    optimizer = VariationalAdam(net.parameters(), ROWS, lr=0.05, **options)
    for _ in annealed(optimizer):
        optimizer.step(lambda: loss_of(net, x, y).backward())
    assert_mean_field(flat(net.parameters()), scales(net, optimizer), x, y, **options)


@pytest.mark.parametrize("seed", range(3))
def test_squared_gradients_left_from_a_far_start_do_not_mislead(seed):
    torch.manual_seed(seed)
    weight = nn.Parameter(torch.tensor([2.0, 0, 0, 0, 0, 0]))
    optimizer = VariationalAdam([weight], num_data=399, lr=0.05)
    for _ in range(600):
        with optimizer.sampled():
            weight.grad = weight.detach().clone()
        optimizer.step()
    assert (optimizer.stddev(weight) / 0.05).log().abs().max() < 0.2


@pytest.mark.parametrize("draws", [1, 2])
def test_accumulated_batches_get_it_too_with_one_draw_or_several(draws):
    net, (x, y) = nn.Linear(4, 1), linear_data()
    optimizer = VariationalAdam(net.parameters(), ROWS, lr=0.05)
    for _ in annealed(optimizer):
        for batches in torch.arange(ROWS).view(draws, 2 // draws, -1):
            with optimizer.sampled():
                for rows in batches:
                    (loss_of(net, x[rows], y[rows]) / 2).backward()
        optimizer.step()
    assert_mean_field(flat(net.parameters()), scales(net, optimizer), x, y)


@pytest.mark.parametrize("misleading", [False, True])
def test_a_large_tensor_pools_its_evidence_unless_squared_gradients_mislead(misleading):
    curvature, weight = torch.logspace(0, 2, 2**14), nn.Parameter(torch.zeros(2**14))
    # A minibatch's noise. Alone, a weight's scale would be known to 20%, or to 7% at most.
    noise = torch.ones(2**14) / 8 if misleading else (curvature / 2).sqrt()
    optimizer = VariationalAdam([weight], num_data=100, lr=1e-3)
    for _ in range(500):
        with optimizer.sampled():
            weight.grad = curvature * weight.detach() + noise * torch.randn_like(noise)
        optimizer.step()
    errors = (optimizer.stddev(weight) * (100 * curvature + 1).sqrt()).log()
    assert errors.square().mean().sqrt() < 0.1


def test_the_noise_of_a_large_tensor_is_standard_normal():
    generator = torch.Generator().manual_seed(0)
    noise = torch.stack([standard_noise(torch.empty(5000), generator) for _ in range(400)])
    error = noise.numel() ** -0.5
    assert noise.mean().abs() < 4 * error and abs(noise.var() - 1) < 6 * error
    assert abs((noise**4).mean() - 3) < 0.06
    assert max((noise * noise.roll(lag, 1)).mean().abs() for lag in range(1, 70)) < 4 * error
    assert (noise[1:] * noise[:-1]).mean().abs() < 4 * error


def test_a_network_keeps_to_its_bounds_and_a_draw_costs_little():
    net, (x, y) = nn.Sequential(nn.Linear(4, 50), nn.ReLU(), nn.Linear(50, 1)), linear_data()
    optimizer = VariationalAdam(net.parameters(), ROWS, lr=0.01)
    train(net, optimizer, x, y, 400)
    for p, bound in zip(net.parameters(), [0.5, 0.1, 50**-0.5, 0.1], strict=True):
        assert 0 < optimizer.stddev(p).min() <= optimizer.stddev(p).max() <= bound * 1.0001
    losses, draws = [], []
    with torch.no_grad():
        for _ in range(400):
            with optimizer.sampled():
                losses.append(loss_of(net, x, y))
                draws.append(flat(net.parameters()))
        assert 0.025 < torch.stack(losses).mean() - loss_of(net, x, y) < 0.08
    z = (torch.stack(draws) - flat(net.parameters())) / scales(net, optimizer)
    assert z.mean(0).abs().max() < 0.25 and (z.std(0) - 1).abs().max() < 0.2


def test_the_mean_takes_the_steps_of_adamw_in_any_memory_layout():
    net = nn.Conv2d(2, 3, 2).to(memory_format=torch.channels_last)
    twin, options = copy.deepcopy(net), {"lr": 0.1, "weight_decay": 0.3}
    ours = VariationalAdam(net.parameters(), 10, prior_scale=0.5, **options)
    adam = torch.optim.AdamW(twin.parameters(), **options)
    schedules = [torch.optim.lr_scheduler.OneCycleLR(each, 0.1, 10) for each in (ours, adam)]
    for _ in range(9):
        with ours.sampled():
            for p, other in zip(net.parameters(), twin.parameters(), strict=True):
                p.grad = torch.randn_like(p)
                other.grad = p.grad + (1 - adam.param_groups[0]["lr"] * 0.3) * other.detach() / 2.5
        for each in (ours, adam, *schedules):
            each.step()
    torch.testing.assert_close(flat(net.parameters()), flat(twin.parameters()))


def test_groups_have_their_own_options_and_may_be_added():
    a, b = nn.Parameter(torch.ones(3)), nn.Parameter(torch.ones(3))
    optimizer = VariationalAdam([{"params": [a], "lr": 0.0, "prior_scale": 2.0}], 10, lr=0.02)
    optimizer.add_param_group({"params": [b], "prior_scale": 0.5, "temperature": 0.25})
    for _ in range(400):
        optimizer.step(lambda: (0 * (a + b)).sum().backward())  # no data: q is the prior
    assert (a == 1).all() and b.abs().max() < 0.01
    assert flat(map(optimizer.stddev, (a, b))).tolist() == pytest.approx([2] * 3 + [0.25] * 3, 0.1)


def test_a_frozen_parameter_is_fixed_and_one_frozen_later_keeps_its_posterior():
    net, optimizer, x, y = network(steps=0)
    fixed = net[0].bias.requires_grad_(False).clone()
    train(net, optimizer, x, y, 5)
    later = net[2].bias.requires_grad_(False)
    mean, scale = later.clone(), optimizer.stddev(later)
    train(net, optimizer, x, y, 5)
    assert torch.equal(later, mean) and torch.equal(optimizer.stddev(later), scale)
    with optimizer.sampled():
        assert torch.equal(net[0].bias, fixed) and later != mean
    assert not optimizer.stddev(net[0].bias).any()
    net[0].bias.requires_grad_()
    train(net, optimizer, x, y, 2)
    assert (net[0].bias != fixed).all() and optimizer.stddev(net[0].bias).all()


def test_sparse_unused_and_empty_parameters():
    table, unused = nn.Embedding(5, 2, sparse=True), nn.Parameter(torch.ones(2))
    optimizer = VariationalAdam([table.weight, unused, nn.Parameter(torch.ones(0))], 1000, lr=0.1)
    for _ in annealed(optimizer, 200):
        optimizer.step(lambda: (table(torch.tensor(1)) - 2).square().sum().backward())
    assert (table.weight[1] - 2).abs().max() < 0.05 and (unused == 1).all()
    assert optimizer.stddev(table.weight)[1].max() < 0.1 * optimizer.stddev(table.weight)[0].min()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_the_mean_is_restored_exactly_after_an_exception_too(dtype):
    net, optimizer, x, y = network(dtype=dtype, steps=30)
    mean, addresses = flat(net.parameters()), [p.data_ptr() for p in net.parameters()]
    with pytest.raises(KeyError), optimizer.sampled():
        assert not torch.equal(flat(net.parameters()), mean)
        loss_of(net, x, y).backward()
        raise KeyError
    assert torch.equal(flat(net.parameters()), mean) and scales(net, optimizer).dtype == dtype
    assert [p.data_ptr() for p in net.parameters()] == addresses


@pytest.mark.parametrize("way", ["state_dict", "bfloat16", "large", "pickle", "deepcopy"])
def test_a_resumed_run_continues_exactly(way):
    options = {"bfloat16": {"dtype": torch.bfloat16}, "large": {"width": 2**12}}.get(way, {})
    net, optimizer, x, y = network(steps=25, **options)
    if way in ("pickle", "deepcopy"):
        both = net, optimizer
        twin, other = copy.deepcopy(both) if way == "deepcopy" else pickle.loads(pickle.dumps(both))
    else:
        twin, other, _, _ = network(steps=2, **options)
        states = saved(net, optimizer) if options else (net.state_dict(), optimizer.state_dict())
        twin.load_state_dict(states[0])
        other.load_state_dict(states[1])
    train(net, optimizer, x, y, 10)
    train(twin, other, x, y, 10)
    assert_same(saved(net, optimizer), saved(twin, other))


def test_a_state_that_does_not_fit_is_refused_and_nothing_is_lost():
    net, optimizer, _, _ = network()
    before = saved(net, optimizer)
    for message, state in [
        ("version 2", optimizer.state_dict() | {"version": 2}),
        ("another optimizer", torch.optim.Adam(net.parameters()).state_dict()),
        ("shapes", network(width=3)[1].state_dict()),
    ]:
        with pytest.raises(ValueError, match=message):
            optimizer.load_state_dict(state)
    assert_same(saved(net, optimizer), before)


@pytest.mark.parametrize("steps", [0, 5])
def test_a_step_that_is_not_finite_changes_nothing(steps):
    net, optimizer, x, y = network(steps=steps)
    before, draws = saved(net, optimizer), set()
    for bad in (torch.nan, torch.inf, 1e30):  # the last one's square overflows
        optimizer.zero_grad()
        with optimizer.sampled():
            draws.add(net[0].bias[0].item())
            (loss_of(net, x, y) + bad * net[2].bias.sum()).backward()
        with pytest.warns(UserWarning, match="not finite") as caught:
            optimizer.step()
        assert caught[0].filename == __file__
        assert_same(saved(net, optimizer), before)
    assert len(draws) > 1  # so a draw that is to blame is not repeated for ever


def test_prediction_leaves_training_as_it_was():
    runs = []
    for predicts in (False, True):
        net, optimizer, x, y = network(steps=0)
        for _ in range(3):
            train(net, optimizer, x, y, 2)
            for _ in range(2 * predicts):
                with torch.inference_mode(), optimizer.sampled():
                    net(x)
                with optimizer.sampled(), torch.no_grad():
                    net(x)
        train(net, optimizer, x, y, 1)
        runs.append(saved(net, optimizer))
    assert_same(*runs)


def test_draws_differ_whatever_the_loop_around_them():
    net, optimizer, x, _ = network()
    outputs = set()
    with torch.autocast("cpu"):  # which caches the weights
        mean = net(x)
        for _ in range(5):
            optimizer.zero_grad()
            with optimizer.sampled():
                outputs.add(tuple(net(x).flatten().tolist()))
        assert len(outputs) >= 4 and torch.equal(net(x), mean)


def test_a_scaler_changes_nothing_and_skips_an_overflow():
    runs = []
    for enabled in (False, True):
        net, optimizer, x, y = network()
        scaler = torch.amp.GradScaler("cpu", growth_interval=3, enabled=enabled)
        for step in range(21):
            optimizer.zero_grad()
            with optimizer.sampled():
                with torch.autocast("cpu"):
                    loss = loss_of(net, x, y) * (torch.inf if step == 20 else 1)
                scaler.scale(loss).backward()
            if step % 2:
                scaler.unscale_(optimizer)
                nn.utils.clip_grad_norm_(net.parameters(), 1.0)
            if enabled or step < 20:
                scaler.step(optimizer)
                scaler.update()
        runs.append(flat([*net.parameters(), scales(net, optimizer)]))
    torch.testing.assert_close(*runs)


@pytest.mark.parametrize(("max_norm", "count"), [(0.01, 1), (5.0, 0)])
def test_clipping_tames_an_outlier_and_warns_once_if_it_is_the_rule(max_norm, count):
    net, (x, y) = nn.Linear(4, 1), linear_data()
    optimizer = VariationalAdam(net.parameters(), ROWS, lr=0.05)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for step, _ in enumerate(annealed(optimizer, 400 if count else 1000)):
            with optimizer.sampled():
                loss_of(net, x, y + 1e6 * (step == 300)).backward()
            nn.utils.clip_grad_norm_(net.parameters(), max_norm)
            optimizer.step()
    assert ["clipped" in str(warning.message) for warning in caught] == [True] * count
    if not count:
        assert_mean_field(flat(net.parameters()), scales(net, optimizer), x, y)


def test_a_step_needs_a_gradient_from_a_draw():
    net, optimizer, x, y = network()
    before = saved(net, optimizer)[0], scales(net, optimizer)

    def at_the_mean():
        loss_of(net, x, y).backward()

    def after_a_prediction():
        with optimizer.sampled():
            net(x)
        at_the_mean()

    def discarded():
        with optimizer.sampled():
            loss_of(net, x, y).backward()
        optimizer.zero_grad()
        at_the_mean()

    for mistake in (lambda: None, at_the_mean, after_a_prediction, discarded):
        mistake()
        with pytest.raises(RuntimeError, match=r"with optimizer.sampled\(\)"):
            optimizer.step()
    for call in (optimizer.step, lambda: optimizer.sampled().__enter__()):
        with pytest.raises(RuntimeError, match="inside sampled"), optimizer.sampled():
            call()
    assert_same([net.state_dict(), scales(net, optimizer)], list(before))


def test_mistakes_are_named():
    net = nn.Linear(1, 1)
    optimizer = VariationalAdam(net.parameters(), ROWS)
    for name in ("num_data", "lr", "prior_scale", "weight_decay", "temperature"):
        for value in (-1.0, torch.nan):
            with pytest.raises(ValueError, match=name):
                optimizer.add_param_group({"params": nn.Parameter(torch.ones(1)), name: value})
    assert len(optimizer.param_groups) == 1
    with pytest.raises(ValueError, match="not one of"):
        optimizer.stddev(torch.ones(1))
    q = cvvb.Learnable(torch.distributions.Normal(0.0, 1.0))
    with pytest.raises(ValueError, match="NaturalGradient"):
        VariationalAdam(q.parameters(), 10)
    for other in (NaturalGradient, StochasticRegression):
        for params in (net, net.parameters(), net.named_parameters(), [{"params": net}]):
            with pytest.raises(ValueError, match="VariationalAdam"):
                other(params)


def test_two_ranks_end_on_one_posterior(tmp_path):
    x, y = linear_data()
    torch.save([x, y], tmp_path / "data.pt")
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    command = [sys.executable, Path(__file__).with_name("rank_worker.py"), tmp_path]
    ranks = [subprocess.Popen([*command, rank], env=os.environ | loopback) for rank in "01"]
    try:
        assert [rank.wait(timeout=180) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in "01")
    assert_same(first, second)
    assert_mean_field(flat(first["means"]), flat(first["scales"]), x, y)

import copy
import io
import math
import pickle

import pytest
import torch
from torch import distributions as td

import torch_cvvb as cvvb
from tests.statistics import assert_unbiased, z_scores
from torch_cvvb.estimators import RegressionCV
from torch_cvvb.optim import NaturalGradient, StochasticRegression

T = torch.tensor
COVARIANCE = [[2.0, 0.9], [0.9, 0.5]]

# A start and a target in the same family.
CONJUGATE = {
    "normal": lambda: (td.Normal(0.0, 1.0), td.Normal(3.0, 0.5)),
    "batch": lambda: (td.Normal(torch.zeros(3), 1.0), td.Normal(T([1.0, -2.0, 5.0]), 2.0)),
    "narrow": lambda: (td.Normal(1000.0, 0.01), td.Normal(1000.02, 0.02)),
    "lognormal": lambda: (td.LogNormal(0.0, 1.0), td.LogNormal(1.0, 0.3)),
    "gamma": lambda: (td.Gamma(2.0, 1.0), td.Gamma(9.0, 4.0)),
    "beta": lambda: (td.Beta(2.0, 2.0), td.Beta(7.0, 3.0)),
    "dirichlet": lambda: (td.Dirichlet(T([2.0, 2, 2])), td.Dirichlet(T([3.0, 8, 1.5]))),
    "multivariate": lambda: (
        td.MultivariateNormal(torch.zeros(2), torch.eye(2)),
        td.MultivariateNormal(T([1.0, -4.0]), T(COVARIANCE)),
    ),
    "wishart": lambda: (td.Wishart(T(5.0), torch.eye(2)), td.Wishart(T(9.0), T(COVARIANCE))),
    "poisson": lambda: (td.Poisson(3.0), td.Poisson(7.0)),
    "bernoulli": lambda: (td.Bernoulli(0.5), td.Bernoulli(0.8)),
    "categorical": lambda: (td.Categorical(torch.ones(3)), td.Categorical(T([0.2, 0.5, 0.3]))),
}
CONTINUOUS = [name for name, make in CONJUGATE.items() if make()[0].has_rsample]


def divergence(q, target):
    if isinstance(target, td.Wishart):  # for which torch has no formula
        return (q().natural_parameters - cvvb.wrap(target).natural_parameters).square().sum().item()
    return td.kl_divergence(q(), target).abs().max().item()


def run(q, log_p, num_steps, **options):
    optimizer = StochasticRegression(q, num_steps=num_steps, **options)
    for _ in range(num_steps):
        optimizer.step(log_p)
    return optimizer


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", CONJUGATE)
def test_one_natural_step_is_exact_on_a_conjugate_target(name, dtype):
    torch.set_default_dtype(dtype)
    start, target = CONJUGATE[name]()
    q = cvvb.Learnable(start)
    optimizer = NaturalGradient(q, lr=1.0)
    cvvb.kl(q(), target.log_prob, RegressionCV(), 100).sum().backward()
    optimizer.step()
    assert q().sample().dtype == start.sample().dtype
    assert divergence(q, target) < (1e-4 if dtype == torch.float32 else 1e-9)


def test_a_legal_step_is_whole_and_an_illegal_one_is_shortened(float64):
    q = cvvb.Learnable(td.Gamma(T([2.0, 2.0]), 1.0))
    wanted = T([[-1.99, 0.0], [-5.0, 0.0]])  # to shapes of 0.01 and -3
    q.coordinates.grad = -(q().fisher().detach() @ wanted[..., None])[..., 0]
    NaturalGradient(q, lr=1.0).step()
    assert q().concentration[0].item() == pytest.approx(0.01)
    assert 1.0 <= q().concentration[1].item() < 2.0


@pytest.mark.parametrize("pathwise", [False, True])
def test_a_convex_log_density_never_makes_the_precision_indefinite(pathwise):
    q = cvvb.Learnable(td.MultivariateNormal(torch.zeros(2), torch.eye(2)))
    run(q, lambda x: x.square().sum(-1), 10, pathwise=pathwise)
    assert torch.linalg.eigvalsh(q().covariance_matrix).min() > 0


@pytest.mark.parametrize(
    ("name", "pathwise"), [(name, False) for name in CONJUGATE] + [(n, True) for n in CONTINUOUS]
)
def test_stochastic_regression_is_exact_on_a_conjugate_target(name, pathwise, float64):
    start, target = CONJUGATE[name]()
    q = cvvb.Learnable(start)
    run(q, target.log_prob, 30, num_samples=4, pathwise=pathwise)
    assert divergence(q, target) < 1e-7


def skewed(x):
    return 2 * x - x.exp()  # the best Gaussian has variance 1/2 and mean log 2 - 1/4


def errors_on_skewed(q):
    """In the mean and the variance, for each batch entry. Each entry is a run of its own."""
    return torch.stack([q().mean - (math.log(2) - 0.25), q().variance - 0.5], -1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("pathwise", [False, True])
def test_averaging_removes_the_bias_of_four_draws(pathwise, seed, float64):
    torch.manual_seed(seed)
    q, steps = cvvb.Learnable(td.Normal(torch.zeros(200), 1.0)), 300
    run(q, skewed, steps, num_samples=4, pathwise=pathwise)
    # A ratio of means has a bias of c/draws. Here c is about 10, and the last solve sees the draws
    # of half the run. Beyond twice that, only the Monte Carlo error is allowed.
    assert_unbiased(errors_on_skewed(q), 0.0, atol=20 / (4 * steps / 2))
    assert errors_on_skewed(q).std(0).max() < 0.1  # so that error cannot hide a bias of 0.1


def test_solving_at_each_step_keeps_the_bias_of_four_draws(float64):
    q = cvvb.Learnable(td.Normal(torch.full((200,), math.log(2) - 0.25), 0.5**0.5))
    optimizer = NaturalGradient(q, lr=0.05)
    for _ in range(60):
        optimizer.zero_grad()
        cvvb.kl(q(), skewed, cvvb.estimators.Regression(), 4).sum().backward()
        optimizer.step()
    assert z_scores(errors_on_skewed(q), 0.0, atol=0.1).max() > 10


@pytest.mark.filterwarnings("ignore:log_p or its gradient")
@pytest.mark.parametrize("pathwise", [False, True])
def test_early_overshoots_are_taken_back_entry_by_entry(pathwise):
    q = cvvb.Learnable(td.Normal(torch.zeros(100), 1.0))
    run(q, lambda x: 100 * x - 5 * x.exp(), 1000, pathwise=pathwise)
    assert divergence(q, td.Normal(T(20.0).log() - 0.005, 0.1)) < 0.01


def test_a_batch_entry_that_is_never_finite_does_not_stop_the_others():
    q = cvvb.Learnable(td.Normal(torch.zeros(2), 1.0))
    with pytest.warns(UserWarning, match="not finite"):
        run(q, lambda x: T([0.0, torch.nan]) - (x - 3) ** 2, 20)
    torch.testing.assert_close(q().mean, T([3.0, 0.0]), atol=1e-3, rtol=0)


def test_a_frozen_distribution_stays():
    q = cvvb.Learnable(td.Normal(0.0, 1.0)).requires_grad_(False)
    run(q, skewed, 4)
    assert q().mean == 0


def test_one_draw_a_step_is_enough(float64):
    q, target = cvvb.Learnable(td.Normal(0.0, 1.0)), td.Normal(1.0, 0.7)
    run(q, lambda x: target.log_prob(x) + 100, 600, num_samples=1)
    assert divergence(q, target) < 1e-3


@pytest.mark.parametrize("pathwise", [False, True])
def test_each_step_may_see_another_minibatch(pathwise, float64):
    data = 2 + torch.randn(200)

    def log_p(x):
        batch = data[torch.randint(200, (50,))]
        return -0.5 * x**2 - 2 * (batch - x[:, None]).square().sum(-1)

    q = cvvb.Learnable(td.Normal(0.0, 1.0))
    run(q, log_p, 500, pathwise=pathwise)
    assert divergence(q, td.Normal(data.sum() / 201, 201**-0.5)) < 0.05


@pytest.mark.parametrize("pathwise", [False, True])
@pytest.mark.parametrize("family", [td.Laplace, td.Gumbel])
def test_a_family_that_is_not_exponential(family, pathwise, float64):
    q, target = cvvb.Learnable(family(0.0, 1.0)), family(3.0, 0.5)
    run(q, target.log_prob, 200, pathwise=pathwise)
    assert divergence(q, target) < 1e-3


def test_the_fisher_matrix_is_never_needed(monkeypatch):
    q, target = cvvb.Learnable(td.Gamma(2.0, 1.0)), td.Gamma(9.0, 4.0)
    monkeypatch.setattr(type(q().family()), "fisher", None)
    run(q, target.log_prob, 10)
    assert divergence(q, target) < 1e-4


def test_groups_mix_families_and_forms(float64):
    scale = cvvb.Learnable(td.Independent(td.Gamma(2 * torch.ones(2), 1.0), 1))
    flag = cvvb.Learnable(td.Bernoulli(0.5))
    targets = td.Independent(td.Gamma(T([5.0, 3.0]), 2.0), 1), td.Bernoulli(0.2)
    groups = [{"params": scale, "pathwise": True}, {"params": flag.parameters(), "lr": 0.2}]
    run(groups, lambda a, b: targets[0].log_prob(a) + targets[1].log_prob(b), 200)
    assert max(divergence(scale, targets[0]), divergence(flag, targets[1])) < 1e-6


def test_a_scheduler_sets_the_step(float64):
    q = cvvb.Learnable(td.Normal(0.0, 1.0))
    optimizer = NaturalGradient(q, lr=1.0)
    torch.optim.lr_scheduler.LambdaLR(optimizer, lambda _: 0.25)
    cvvb.kl(q(), td.Normal(4.0, 1.0).log_prob).backward()
    optimizer.step()
    assert q().mean.item() == pytest.approx(1.0)


def test_adam_learns_weights_beside_it():
    data, weight = 3 + torch.randn(50), torch.zeros((), requires_grad=True)
    q = cvvb.Learnable(td.Normal(0.0, 1.0))
    optimizer, adam = StochasticRegression(q, 300, lr=0.3), torch.optim.Adam([weight], 0.05)
    for _ in range(300):
        adam.zero_grad()
        loss = optimizer.step(
            lambda x: -0.5 * ((x - weight) ** 2 + (data - x[:, None]).square().sum(-1))
        )
        loss.backward()
        adam.step()
    assert weight.item() == pytest.approx(data.mean().item(), abs=0.1)
    assert q.coordinates.grad is None


@pytest.mark.parametrize("way", ["state_dict", "pickle", "deepcopy"])
def test_a_resumed_run_continues_exactly(way):
    q = cvvb.Learnable(td.Normal(0.0, 1.0))
    optimizer = StochasticRegression(q, num_steps=20)
    for _ in range(13):
        optimizer.step(skewed)
    if way == "state_dict":
        file = io.BytesIO()
        torch.save([q.state_dict(), optimizer.state_dict()], file)
        twin = cvvb.Learnable(td.Normal(5.0, 5.0))
        other = StochasticRegression(twin)
        states = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
        twin.load_state_dict(states[0])
        other.load_state_dict(states[1])
    else:
        both = q, optimizer
        twin, other = copy.deepcopy(both) if way == "deepcopy" else pickle.loads(pickle.dumps(both))
    for each in (optimizer, other):
        torch.manual_seed(1)
        for _ in range(7):
            each.step(skewed)
    assert torch.equal(q.coordinates, twin.coordinates)


def test_a_step_that_is_not_finite_changes_nothing():
    q = cvvb.Learnable(td.Normal(0.0, 1.0))
    optimizer = run(q, skewed, 4)
    before = copy.deepcopy((q.state_dict(), optimizer.state_dict()["state"]))
    with pytest.warns(UserWarning, match="not finite"):
        optimizer.step(lambda x: x - torch.inf)
        for _ in range(5):
            optimizer.step(lambda x: x * torch.nan)
    q.coordinates.grad = torch.full_like(q.coordinates, torch.inf)
    with pytest.warns(UserWarning, match="not finite"):
        NaturalGradient(q).step()
    with pytest.raises(ValueError, match=r"log_p must return a tensor of shape \(10,\)"):
        optimizer.step(lambda x: x[:, None])
    after = q.state_dict(), optimizer.state_dict()["state"]
    torch.testing.assert_close(after, before, rtol=0, atol=0)


def test_a_learnable_follows_dtype_changes_and_copies_its_start():
    loc = torch.zeros(2, requires_grad=True)
    q = cvvb.Learnable(td.Normal(loc, 1.0))
    q().rsample().sum().backward()
    assert loc.grad is None
    assert (q().mean.dtype, q.double()().mean.dtype) == (torch.float32, torch.float64)
    assert (q.float()().mean.dtype, q.coordinates.dtype) == (torch.float32, torch.float64)


def test_a_learnable_is_shared_and_moved_as_any_module_is():
    q = cvvb.Learnable(td.Normal(0.0, 1.0))
    torch.nn.ModuleList([q]).share_memory()
    assert q.coordinates.is_shared()
    q.to("meta", torch.float16)
    assert (q.coordinates.is_meta, q.coordinates.dtype) == (True, torch.float64)


@pytest.mark.parametrize("name", ["normal", "gamma", "multivariate"])
def test_a_float32_learnable_can_be_called_under_vmap(name):
    start = CONJUGATE[name]()[0]
    q, x = cvvb.Learnable(start), start.sample((3,))
    torch.testing.assert_close(torch.vmap(lambda x: q().log_prob(x))(x), start.log_prob(x))


def test_mistakes_are_named():
    normal, coin = cvvb.Learnable(td.Normal(0.0, 1.0)), cvvb.Learnable(td.Bernoulli(0.5))
    mistakes = {
        "Learnable": lambda: NaturalGradient([torch.zeros(1, requires_grad=True)]),
        "lr": lambda: NaturalGradient(normal, lr=-1.0),
        "num_steps": lambda: StochasticRegression(normal, num_steps=0),
        "pathwise=False": lambda: StochasticRegression(coin, pathwise=True),
        "gradient of log_p": lambda: run(normal, lambda x: x.detach(), 1, pathwise=True),
        "batch shapes": lambda: StochasticRegression(
            [normal, cvvb.Learnable(td.Normal(torch.zeros(2), 1.0))]
        ),
        "not finite": lambda: cvvb.Learnable(td.Normal(torch.inf, 1.0)),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(ValueError, match=message):
            mistake()

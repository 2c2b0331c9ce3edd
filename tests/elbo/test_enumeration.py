"""Marked sites are summed out as TraceEnum_ELBO does, and the others keep their controls."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import TraceEnum_ELBO, autoguide, config_enumerate
from pyro.ops.indexing import Vindex

from tests.elbo.generated import generated_program, noise
from tests.elbo.programs import Case, gradients, normal, real
from tests.statistics import assert_unbiased
from torch_cvvb import TraceCV_ELBO
from torch_cvvb.private import DispatchMode

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.filterwarnings("error", "ignore:(?s).*possibly invalid dependency"),
]
LAYOUTS = [{}, {"num_particles": 3}, {"num_particles": 3, "vectorize_particles": True}]
PARALLEL = {"enumerate": "parallel"}


def assert_same_as_pyro(model, guide, options):
    results = []
    for elbo in (TraceEnum_ELBO(), TraceCV_ELBO(**options)):
        loss = elbo.differentiable_loss(model, guide)
        parameters = [p for _, p in pyro.get_param_store().named_parameters()]
        results.append((loss, torch.autograd.grad(loss, parameters, materialize_grads=True)))
    torch.testing.assert_close(*results, rtol=1e-7, atol=1e-9)


def assert_same_on_average(model, guide, options, steps=25):
    case = Case(model, guide, None)
    theirs = gradients(TraceEnum_ELBO(300, vectorize_particles=True), case, steps)
    assert_unbiased(gradients(TraceCV_ELBO(**options), case, steps) - theirs, 0.0, 5)


@pytest.mark.parametrize("seed", range(15))
def test_generated_programs_with_everything_enumerated(seed):
    assert_same_as_pyro(*generated_program(seed), LAYOUTS[seed % 3])


@pytest.mark.parametrize("seed", [0, 8, 23, 48, 69])
def test_generated_programs_with_drawn_sites(seed):
    options = {"num_particles": 16, "vectorize_particles": seed % 2 == 1}
    assert_same_on_average(*generated_program(seed, sampled=True), options)


def chain(side, length, history=1):
    moves = pyro.param(f"{side}_moves", lambda: noise(side, *[3] * (history + 1)))
    states = [torch.tensor(0)] * history
    with pyro.plate("rows", 2):
        for t in pyro.markov(range(length), history=history):
            logits = Vindex(moves)[(*states[-history:], slice(None))]
            states.append(pyro.sample(f"s{t}", dist.Categorical(logits=logits), infer=PARALLEL))
            if side == "p":
                means, y = real("means", [-1.0, 0.0, 2.0]), noise(f"y{t}", 2)
                with poutine.mask(mask=t < torch.tensor([length, 3])):
                    pyro.sample(f"y{t}", dist.Normal(means[states[-1]], 1.0), obs=y)


@pytest.mark.parametrize("options", LAYOUTS)
@pytest.mark.parametrize("history", [1, 2])
@pytest.mark.parametrize("in_guide", [False, True])
def test_markov_chains(in_guide, history, options):
    guide = (lambda: chain("q", 6, history)) if in_guide else lambda: None
    assert_same_as_pyro(lambda: chain("p", 6, history), guide, options)


@pytest.mark.parametrize("in_guide", [False, True])
def test_the_work_is_linear_in_the_length_of_a_chain(in_guide):
    class Work(DispatchMode):
        numbers = 0

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            self.numbers += result.numel() if isinstance(result, torch.Tensor) else 1
            return result

    def work(length):
        elbo, guide = TraceCV_ELBO(2, 1), lambda: in_guide and chain("q", length)
        with Work() as counter:
            elbo.loss_and_grads(lambda: chain("p", length), guide)
        return counter.numbers

    short, middle, long = map(work, [10, 20, 30])
    assert long - middle <= 1.02 * (middle - short)


def mixture():
    weights = pyro.sample("weights", dist.Dirichlet(torch.ones(2)))
    with pyro.plate("components", 2):
        centres = pyro.sample("centres", dist.Normal(0.0, 10.0))
    with pyro.plate("rows", 40):
        side = pyro.sample("side", dist.Categorical(weights))
        y = noise("y", 40) + 8 * (torch.arange(40) % 2 - 0.5)
        pyro.sample("y", dist.Normal(centres[side], 1.0), obs=y)
    return side


def test_the_remaining_sites_keep_their_controls_in_one_pass():
    runs = []

    @config_enumerate
    def model():
        runs.append(None)
        mixture()

    start = autoguide.init_to_value(values={"centres": torch.tensor([-3.0, 3.0])})
    guide = autoguide.AutoNormal(poutine.block(model, hide=["side"]), init_loc_fn=start)
    case, elbo = Case(model, guide, None), TraceCV_ELBO(8)
    gradients(elbo, case, 20)
    runs.clear()
    ours = gradients(elbo, case, 20)
    assert len(runs) == 20
    assert elbo.report()["centres_unconstrained"].estimator == "QuadraticCV"
    theirs = gradients(TraceEnum_ELBO(), case, 60)
    assert_unbiased(theirs, ours.mean(0))
    assert 100 * ours.var(0).sum() < theirs.var(0).sum() / 8


def test_an_autoguide_may_enumerate():
    guide = autoguide.AutoGuideList(mixture)
    guide.append(autoguide.AutoDelta(poutine.block(mixture, hide=["side"])))
    guide.append(autoguide.AutoDiscreteParallel(poutine.block(mixture, expose=["side"])))
    assert_same_as_pyro(mixture, guide, {"num_particles": 2})


@pytest.mark.parametrize("options", LAYOUTS[:2])
def test_sequential_branches_may_differ_and_share_the_draws_above_them(options):
    def program(side):
        x = pyro.sample("x", normal(f"{side}x"))
        infer = {"enumerate": "sequential"} if side == "q" else {}
        if pyro.sample("z", dist.Bernoulli(logits=3 * x + real(side, 0.2)), infer=infer).any():
            pyro.sample("w", normal(f"{side}w", 1.0 if side == "q" else 0.0))

    def model():
        program("p")
        pyro.factor("offset", torch.tensor(1e6))  # which shows if the weights do not add up to 1

    elbo = TraceCV_ELBO(**options)
    assert_same_on_average(model, lambda: program("q"), options, 50)
    assert elbo.loss_and_grads(model, lambda: program("q")) == pytest.approx(-1e6, abs=50)
    assert elbo.report()["z"].estimator == "Enumerated"


@pytest.mark.parametrize("family", [dist.Normal, dist.Gamma])
def test_several_draws_at_one_site(family):
    def model():
        with pyro.plate("rows", 2):
            x = pyro.sample("x", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Normal(x, 1.0), obs=torch.tensor([1.0, 2.0]))

    def guide():
        q = family(real("first", 2.0), real("second", 1.5)).has_rsample_(family is dist.Normal)
        with pyro.plate("rows", 2):
            pyro.sample("x", q, infer={"enumerate": "parallel", "num_samples": 5})

    assert_same_on_average(model, guide, {"num_particles": 8})


def test_a_value_that_the_guide_rules_out_may_be_impossible():
    def model():
        pyro.sample("z", dist.Categorical(logits=torch.tensor([0.0, 1.0, -torch.inf])))

    def guide():
        logits = real("logits", [0.5, 0.0, 0.0]) + torch.tensor([0.0, 0.0, -torch.inf])
        pyro.sample("z", dist.Categorical(logits=logits), infer=PARALLEL)

    found = gradients(TraceCV_ELBO(2), Case(model, guide, None), 1)[0]
    slope = 1.5 * torch.tensor(0.5).sigmoid() * torch.tensor(-0.5).sigmoid()
    torch.testing.assert_close(found, slope * torch.tensor([1.0, -1.0, 0.0]))


def coin(name, p=0.5):
    return pyro.sample(name, dist.Bernoulli(p), infer=PARALLEL)


def crossed_plates():
    rows, columns = pyro.plate("rows", 2, dim=-1), pyro.plate("columns", 3, dim=-2)
    with rows:
        a = coin("a")
    with columns:
        b = coin("b")
    with rows, columns:
        pyro.factor("y", a * b)


def leaves_its_plate():
    with pyro.plate("rows", 2):
        a = coin("a")
    pyro.factor("y", a.sum(-1, keepdim=a.dim() > 1))


def sum_outside(subsample_size=None):
    a = coin("a")
    with pyro.plate("rows", 4, subsample_size):
        coin("b", 0.2 + 0.5 * a)


def guide_inside():
    with pyro.plate("rows", 4):
        coin("b")


@pytest.mark.parametrize("particles", [1, 3])
@pytest.mark.parametrize(
    ("model", "guide", "error", "words"),
    [
        (crossed_plates, None, NotImplementedError, r"\['a', 'b'\].*(rows, col|columns, rows)"),
        (leaves_its_plate, None, ValueError, "'y' is outside plate 'rows'.*'a'"),
        (lambda: sum_outside(2), None, ValueError, "'a' has 1 and 'b' has 2. Plate 'rows'"),
        (sum_outside, guide_inside, ValueError, "'a' outside plate 'rows'.*'b'"),
    ],
)
def test_an_intractable_sum_is_refused(model, guide, error, words, particles):
    with pytest.raises(error, match=words):
        TraceCV_ELBO(particles).loss(model, guide or (lambda: None))


def test_a_run_that_guessed_the_nesting_resumes_exactly():
    case, elbo, fresh = Case(*generated_program(1, True), None), TraceCV_ELBO(), TraceCV_ELBO()
    gradients(elbo, case, 2)
    fresh.load_state_dict(elbo.state_dict())
    start, expected = torch.get_rng_state(), gradients(elbo, case, 2)
    torch.set_rng_state(start)
    assert torch.equal(gradients(fresh, case, 2), expected)


def test_summed_sites_can_be_recovered():
    model, centres = config_enumerate(mixture), torch.tensor([-5.0, 5.0])
    values = {"centres": centres, "weights": torch.ones(2) / 2}
    start = autoguide.init_to_value(values=values)
    guide, elbo = autoguide.AutoDelta(poutine.block(model, hide=["side"]), start), TraceCV_ELBO(4)
    sides = torch.arange(40) % 2
    assert torch.equal(elbo.compute_marginals(model, guide)["side"].probs.argmax(-1), sides)
    assert torch.equal(elbo.sample_posterior(model, guide), sides)


def test_sequences_that_are_read_in_python_share_a_batch_and_stay_mapped():
    lengths = torch.tensor([4, 1, 3, 2])

    def model(batch):
        moves, state = real("moves", [[1.0, 0.0], [0.0, 2.0]]), 0
        with pyro.plate("rows", 4, subsample_size=batch) as rows:
            for t in pyro.markov(range(lengths[rows].max())):
                with poutine.mask(mask=t < lengths[rows]):
                    fn = dist.Categorical(logits=moves[state])
                    state = pyro.sample(f"s{t}", fn, infer=PARALLEL)
                    pyro.sample(f"y{t}", dist.Normal(1.0 * state, 1.0), obs=noise(f"{t}", 4)[rows])

    truth = gradients(TraceEnum_ELBO(), Case(lambda: model(4), lambda: None, None), 1)[0]
    assert_unbiased(
        gradients(TraceCV_ELBO(3), Case(lambda: model(2), lambda: None, None), 40), truth
    )

"""Step control, annealing and momentum, on quadratics whose optimum is known."""

import pytest
import torch

from torch_cvvb.natgrad.annealing import AnnealedControl
from torch_cvvb.natgrad.momentum import Momentum
from torch_cvvb.natgrad.step_control import TRUST, StepControl


def test_the_trust_region_doubles_while_cut_steps_pay_and_then_goes_back():
    control = StepControl(size=2)
    assert control.length(torch.tensor([2.0, 2.0])) == 2.0
    shares = [control.clip(4.0, elbo) for elbo in (0.0, 10.0, 20.0, 19.0)]
    assert [4 * share**2 / TRUST for share in shares] == pytest.approx([1, 2, 4, 1])


@pytest.mark.parametrize("seed", range(3))
def test_annealing_removes_the_noise_and_knows_what_is_left_of_it(seed):
    torch.manual_seed(seed)
    hessian = torch.eye(200) + 0.3 * torch.eye(200).roll(1, 0) + 0.3 * torch.eye(200).roll(-1, 0)
    control, x = AnnealedControl(200), torch.full((200,), 30.0)
    for _ in range(300):
        gradient = hessian @ x + torch.randn(200)
        x = x - control.rate * gradient
        control.anneal(gradient, -gradient, gradient != 0)
    assert 1 / 300 < control.rate < 10 / 300
    assert control.excess == pytest.approx(float(x @ hessian @ x / 2), rel=0.4)
    usual = control.usual * control.rate**2
    assert control.allowed(usual) == 1 and control.allowed(1e6 * usual) < 0.1


def descend(hessian, steps, pushes):
    """Jacobi's iteration. Yields the true loss and the state."""
    x, state = torch.tensor([20.0, -20.0]), Momentum()
    for _ in range(steps):
        gradient = hessian @ x
        if state.overshoots({"x": gradient}):
            state = Momentum(age=state.age)
        push = state.push("x") if pushes else None
        x = x - gradient / 2 + (0 if push is None else push)
        moved = {"x": torch.stack([-gradient / 2, -gradient / 2])}
        state = state.after(moved, [] if push is None else ["x"], 0.5, 1.0)
        yield float(x @ hessian @ x / 2), state


def test_momentum_crosses_a_ridge_and_never_reports_rest_on_the_way():
    ridge = torch.tensor([[1.0, 0.98], [0.98, 1.0]])
    plain, pushed = (list(descend(ridge, 120, pushes)) for pushes in (False, True))
    assert plain[-1][0] > 0.5 and pushed[-1][0] < 0.05
    for loss, state in plain + pushed:
        assert max(state.left) > loss / 2

"""Stochastic volatility on simulated returns, checked against an exact smoother on a grid.

    mu ~ Normal(0, 2²),    phi ~ Beta(20, 1.5),    sigma ~ HalfNormal(0.5),
    h_t ~ Normal(mu + phi (h_(t-1) - mu), sigma²),
    return_t ~ Normal(0, exp(h_t))

`fit` finds that each log variance h_t interacts only with its neighbours and the three parameters,
and gives them a Gaussian with a banded precision. That is too narrow in sigma, which varies little
once the path is given, so `fit` corrects the draws by HMC.

`predict` then forecasts the volatility. The fitted path keeps its posterior, and the days after it,
which the fit has not seen, are drawn from the model given the last fitted one.

For given parameters the model is a hidden Markov chain, which a grid over h solves, and importance
sampling over the parameters then gives the exact posterior. The script exits with status 1 unless
the fitted path, the parameters and the forecast are near it.
"""

import argparse
import sys

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

import torch_cvvb as cvvb

PRIORS = {"mu": dist.Normal(0.0, 2.0), "phi": dist.Beta(20.0, 1.5), "sigma": dist.HalfNormal(0.5)}
TRUTH = {"mu": -1.0, "phi": 0.95, "sigma": 0.35}
HORIZON = 20


def model(returns: Tensor, horizon: int = 0) -> None:
    mu, phi, sigma = (pyro.sample(name, prior) for name, prior in PRIORS.items())
    h = pyro.sample("h", dist.Normal(0.0, 1.0).expand(returns.shape).to_event(1).mask(False))
    pyro.factor("start", dist.Normal(mu, sigma / (1 - phi**2).sqrt()).log_prob(h[0]))
    pyro.factor("steps", dist.Normal(mu + phi * (h[:-1] - mu), sigma).log_prob(h[1:]).sum())
    with pyro.plate("days", len(returns)):
        pyro.sample("returns", dist.Normal(0.0, (h / 2).exp()), obs=returns)
    last = h[-1]
    for day in pyro.markov(range(horizon)):
        last = pyro.sample(f"h_ahead{day}", dist.Normal(mu + phi * (last - mu), sigma))
        pyro.sample(f"return_ahead{day}", dist.Normal(0.0, (last / 2).exp()))


def simulate(days: int) -> Tensor:
    pyro.set_rng_seed(0)
    mu, phi, sigma = TRUTH.values()
    path = [sigma / (1 - phi**2) ** 0.5 * torch.randn(())]
    for _ in range(days - 1):
        path.append(phi * path[-1] + sigma * torch.randn(()))
    return torch.randn(days) * ((mu + torch.stack(path)) / 2).exp()


def exact_posterior(returns: Tensor, count: int) -> dict[str, tuple[Tensor, Tensor]]:
    """Means and sds, from `count` prior draws of the parameters weighted by their likelihood."""
    draws = {name: prior.sample((count,)) for name, prior in PRIORS.items()}
    mu, phi, sigma = (x[:, None] for x in draws.values())
    grid = torch.linspace(-6, 4, 80)
    first = dist.Normal(mu, sigma / (1 - phi**2).sqrt()).log_prob(grid).softmax(-1)
    step = dist.Normal((mu + phi * (grid - mu))[..., None], sigma[..., None])
    step = step.log_prob(grid).softmax(-1)  # (draw, from, to)
    step[step < 1e-12] = 0  # numbers near underflow are slow to multiply
    seen = dist.Normal(0.0, (grid / 2).exp()).log_prob(returns[:, None]).exp()  # (day, grid)

    # The gradient of the log evidence with respect to log(seen) is the posterior of h.
    seen.requires_grad_()
    belief, log_likelihood = first, torch.zeros(count)
    for likelihood in seen:
        total = (belief @ likelihood).clamp(min=1e-20)
        log_likelihood = log_likelihood + total.log()
        belief = ((belief * likelihood / total[:, None])[:, None] @ step)[:, 0]
    log_likelihood.logsumexp(0).backward()
    weights = log_likelihood.detach().softmax(0)
    exact = {name: moments(weights, x) for name, x in draws.items()}
    ahead = []
    for _ in range(HORIZON):  # the filter's belief is already that of the first day ahead
        ahead.append(weights @ belief.detach())
        belief = (belief.detach()[:, None] @ step)[:, 0]
    exact["h_ahead"] = moments(torch.stack(ahead), grid)
    return exact | {"h": moments(seen.detach() * seen.grad, grid)}


def moments(weights: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    mean = weights @ values
    return mean, (weights @ values**2 - mean**2).sqrt()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="use a shorter series")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    returns = simulate(210 if args.quick else 400)
    exact = exact_posterior(returns, 1000 if args.quick else 4000)

    posterior = cvvb.fit(model, returns, seed=args.seed, progress=False)
    draws = posterior.sample(2000)
    forecast = posterior.predict(returns, HORIZON, num_samples=2000)
    draws["h_ahead"] = torch.stack([forecast[f"h_ahead{day}"] for day in range(HORIZON)], 1)

    print(posterior, f"\n\n{'':6}{'truth':>6}{'fit':>15}{'exact':>17}")
    for name, true in TRUTH.items():
        pairs = (draws[name].mean(), draws[name].std()), exact[name]
        print(f"{name:6}{true:6.2f}", *(f"{mean:8.3f} ± {sd:.3f}" for mean, sd in pairs))
    print(f"\n{'h ahead':12}{'forecast':>15}{'exact':>17}   90% of returns within")
    for day in (0, 4, HORIZON - 1):
        h, size = draws["h_ahead"][:, day], forecast[f"return_ahead{day}"].abs().quantile(0.9)
        pairs = (h.mean(), h.std()), tuple(x[day] for x in exact["h_ahead"])
        print(f"day {day + 1:<8}", *(f"{m:8.3f} ± {sd:.3f}" for m, sd in pairs), f"  ± {size:.2f}")
    shifts = {name: (draws[name].mean(0) - mean) / sd for name, (mean, sd) in exact.items()}
    worst = max(shifts[name].abs() for name in TRUTH)
    shift = shifts["h"].square().mean().sqrt()
    ratio = (draws["h"].std(0) / exact["h"][1]).mean()
    print(f"\nLargest error of a parameter's mean: {worst:.2f} sd (limit 0.8)")
    print(f"Root mean square error of the means of h: {shift:.2f} sd (limit 0.25)")
    print(f"Mean ratio of fitted to exact sd of h: {ratio:.2f} (limits 0.8 and 1.1)")
    missed = shifts["h_ahead"].abs().max()
    print(f"Largest error of a forecast's mean: {missed:.2f} sd (limit 0.25)")
    if not (worst < 0.8 and shift < 0.25 and 0.8 < ratio < 1.1 and missed < 0.25):
        sys.exit("FAILED: the fit misses the exact posterior.")
    print("Passed.")


if __name__ == "__main__":
    main()

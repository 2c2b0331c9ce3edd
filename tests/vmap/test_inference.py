"""`fit` takes data that were made under inference mode, as arguments or otherwise."""

import pyro
import pyro.distributions as dist
import torch

import torch_cvvb as cvvb


def test_features_indices_and_observations(tmp_path):
    with torch.inference_mode():
        x, group, y = torch.randn(1200), torch.arange(1200) % 3, torch.randn(1200) + 1

    def model(x):
        slopes = pyro.sample("slopes", dist.Normal(torch.zeros(3), 1.0).to_event(1))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(slopes[group] * x, 1.0), obs=y)

    exact = (x * y).view(-1, 3).sum(0) / (1 + x.square().view(-1, 3).sum(0))
    posterior = cvvb.fit(model, x, seed=0, progress=False)
    posterior.resume(progress=False)
    posterior.save(tmp_path / "saved")
    for found in (posterior, cvvb.load(tmp_path / "saved", model, x)):
        assert (found.predict()["slopes"].mean(0) - exact).abs().max() < 0.01

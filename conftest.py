"""Gives every test one thread, a fixed seed, an empty parameter store, and validation."""

import pyro
import pytest
import torch

torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def fresh_state():
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    yield
    torch.set_default_dtype(torch.float32)
    switches = torch.distributions.Distribution._validate_args, pyro.infer.is_validation_enabled()
    pyro.enable_validation(True)
    assert all(switches), "validation was left off"


@pytest.fixture
def float64():
    torch.set_default_dtype(torch.float64)

"""The statistics of chains, on independent draws whose moments are known."""

import pytest
import torch

from torch_cvvb.mcmc.diagnostics import chain_moments, largest_kurtosis


def test_the_kurtosis_is_that_of_the_column_with_the_longest_tails():
    table = 5 + 3 * torch.randn(80_000, 7, dtype=torch.float64)

    def kurtosis():
        return largest_kurtosis(table, chain_moments(table.view(-1, 16, 7)))

    assert kurtosis() == pytest.approx(3, abs=0.1)
    table[:, 5].exponential_()
    assert kurtosis() == pytest.approx(9, abs=1)

import warnings

import pytest


@pytest.fixture(autouse=True)
def no_unexpected_warnings():
    """A fallback must not stand in for the estimator under test."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", "Singular sample")  # torch says so of every Wishart draw.
        yield

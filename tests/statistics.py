"""Assertions about Monte Carlo estimates, with tolerances in standard errors."""

import torch

__all__ = ["assert_unbiased", "z_scores"]


def z_scores(samples, truth, atol=1e-9):
    """How many standard errors the mean over the first dimension is from the truth.

    `atol` is forgiven first, so that an estimator without variance is allowed its rounding.
    """
    samples = torch.as_tensor(samples).detach().double()
    error = (samples.mean(0) - torch.as_tensor(truth).detach().double()).abs()
    standard_error = samples.std(0) / len(samples) ** 0.5
    return (error - atol).clamp(min=0) / standard_error.clamp(min=1e-300)


def assert_unbiased(samples, truth, standard_errors=4.5, atol=1e-9):
    """Fails unless independent `samples`, along the first dimension, have the mean `truth`."""
    z = z_scores(samples, truth, atol)
    assert (z <= standard_errors).all(), (
        f"The mean {torch.as_tensor(samples).double().mean(0)} is {z.max():.1f} standard errors "
        f"from {truth}."
    )

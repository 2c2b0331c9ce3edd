"""Where q is kept narrower than the ELBO's optimum, which is only in a network of several layers.

A factorised Gaussian cannot follow the directions in which one weight makes up for another. So
each weight that the data touch costs up to half a nat of training likelihood, and with about as
many weights as rows the best such q drowns the signal. A linear model is left alone.
"""

from torch import Tensor

__all__ = ["cooling", "least_precision"]

_VECTOR_SCALE = 0.1  # for biases and gains, which act directly on units whose scale is about 1
_ROWS_PER_PARAMETER = 10  # the usual rule for a regression; a draw then costs 0.05 nats a row


def least_precision(parameter: Tensor, prior_scale: float, layered: bool) -> float:
    """The prior's, or that of a scale of 1/√fan-in, at which a unit's noise is that of an input."""
    if not layered:
        return prior_scale**-2
    own = parameter.shape[1:].numel() if parameter.dim() > 1 else _VECTOR_SCALE**-2
    return float(max(own, prior_scale**-2))


def cooling(effective_parameters: float, num_data: float) -> float:
    """The factor on all variances that keeps ``Σ curvature × variance`` to a tenth of the rows."""
    return 1 / max(1.0, effective_parameters * _ROWS_PER_PARAMETER / num_data)

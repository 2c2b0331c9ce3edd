"""Which chart serves which distribution."""

from typing import Any

import torch
from torch import distributions as dist

from ..estimators.surrogate import recipe_for
from ..natgrad import charts
from ..natgrad.covariance_factors import Diagonal, GaussianChart, LowRank, Triangular

__all__ = ["CORRELATED", "GAUSSIANS", "chart_of", "family_of"]

CORRELATED = (dist.MultivariateNormal, dist.LowRankMultivariateNormal)
GAUSSIANS = (dist.Normal, *CORRELATED)


def family_of(q: Any) -> type:
    """The torch class whose law a distribution has, or else its own."""
    recipe = recipe_for(q)
    return type(q) if recipe is None else recipe.family


def chart_of(q: Any, relative: bool = False) -> charts.Chart:
    """A distribution's chart. See `CovarianceFactor` for ``relative``.

    Raises:
        NoFisherError: If it has no Fisher matrix.
    """
    match family_of(q):
        case dist.Normal:
            return GaussianChart(q.loc[..., None], Diagonal.of(q.scale))
        case dist.MultivariateNormal:
            return GaussianChart(q.loc, Triangular.of(q.scale_tril, relative))
        case dist.LowRankMultivariateNormal:
            return GaussianChart(q.loc, LowRank.of(q.cov_factor, q.cov_diag, relative))
        case dist.Gamma:
            return charts.GammaChart(q)
        case dist.Beta:
            return charts.DirichletChart(torch.stack([q.concentration1, q.concentration0], -1))
        case dist.Dirichlet:
            return charts.DirichletChart(q.concentration)
        case dist.Bernoulli:
            return charts.BernoulliChart(q)
        case dist.Categorical | dist.OneHotCategorical:
            return charts.CategoricalChart(q)
    return charts.FamilyChart(q)

"""Recognises the distributions that have a surrogate, inside the layers around them."""

from functools import lru_cache
from typing import Any, NamedTuple, cast

from torch import Tensor
from torch import distributions as dist

from ...distributions.structure import unwrap
from . import paths
from .paths import Path
from .statistics import BinaryStatistics, CategoryStatistics, FamilyStatistics, Statistics

__all__ = ["Layers", "Recipe", "recipe_for"]


class Recipe(NamedTuple):
    """How to rebuild a family from tensors, and which surrogates it has.

    Attributes:
        family: Its class.
        names: The constructor's arguments, which are attributes too.
        path: What the pathwise surrogate needs, if there is one.
        statistics: What the score surrogate needs, if there is one.
    """

    family: type
    names: tuple[str, ...]
    path: type[Path] | None
    statistics: type[Statistics] | None

    def parameters(self, q: dist.Distribution) -> dict[str, Tensor]:
        """The tensors that rebuild ``q``."""
        return {name: getattr(q, name) for name in self.names}


_RECIPES = {
    recipe.family: recipe
    for recipe in [
        Recipe(dist.Normal, ("loc", "scale"), paths.NormalPath, FamilyStatistics),
        Recipe(dist.MultivariateNormal, ("loc", "scale_tril"), paths.GaussianPath, None),
        Recipe(
            dist.LowRankMultivariateNormal,
            ("loc", "cov_factor", "cov_diag"),
            paths.GaussianPath,
            None,
        ),
        Recipe(dist.Gamma, ("concentration", "rate"), paths.GammaPath, FamilyStatistics),
        Recipe(dist.Exponential, ("rate",), paths.GammaPath, FamilyStatistics),
        Recipe(dist.Beta, ("concentration1", "concentration0"), paths.BetaPath, FamilyStatistics),
        Recipe(dist.Dirichlet, ("concentration",), paths.DirichletPath, None),
        Recipe(dist.Laplace, ("loc", "scale"), paths.MomentPath, None),
        Recipe(dist.Gumbel, ("loc", "scale"), paths.MomentPath, None),
        Recipe(dist.StudentT, ("df", "loc", "scale"), Path, None),
        Recipe(dist.Cauchy, ("loc", "scale"), Path, None),
        Recipe(dist.Bernoulli, ("logits",), None, BinaryStatistics),
        Recipe(dist.Categorical, ("logits",), None, CategoryStatistics),
        Recipe(dist.OneHotCategorical, ("logits",), None, CategoryStatistics),
        Recipe(dist.Binomial, ("total_count", "logits"), None, FamilyStatistics),
        Recipe(dist.Geometric, ("probs",), None, FamilyStatistics),
        Recipe(dist.Poisson, ("rate",), None, FamilyStatistics),
    ]
}
_LAYERS: set[type] = {dist.Independent, dist.TransformedDistribution}
_LAW = {"sample", "rsample", "log_prob", "score_parts"}


def recipe_for(q: object) -> Recipe | None:
    """The recipe for ``q``'s family, if it has one."""
    return _RECIPES.get(_defining_class(q))


class Layers:
    """A distribution taken apart: ``Independent`` and transforms around a base.

    The transforms may be learnable or depend on other draws. They are treated as part of the
    model, which leaves the base to the surrogate.

    Example:
        >>> import torch
        >>> Layers(dist.Independent(dist.LogNormal(torch.zeros(2), 1.0), 1)).base
        Normal(loc: torch.Size([2]), scale: torch.Size([2]))
    """

    def __init__(self, q: Any) -> None:
        self.transforms: list[dist.Transform] = []
        self.batch_shape = q.batch_shape
        self.base: Any = q
        while (kind := _defining_class(layer := cast(Any, unwrap(self.base)))) in _LAYERS:
            if kind is dist.TransformedDistribution:
                self.transforms = layer.transforms + self.transforms
            self.base = layer.base_dist
        self.base = layer

    def transform(self, x: Tensor, sample_dims: int = 0) -> tuple[Tensor, Tensor | None]:
        """Pushes a draw of the base forward. Also gives log |Jacobian| for each batch entry."""
        kept, log_jacobian = sample_dims + len(self.batch_shape), None
        for transform in self.transforms:
            y = transform(x)
            term = transform.log_abs_det_jacobian(x, y)
            term = term.flatten(kept).sum(-1) if term.dim() > kept else term
            x, log_jacobian = y, term if log_jacobian is None else log_jacobian + term
        return x, log_jacobian


def _defining_class(q: object) -> type:
    """The first class that defines sampling or the density. It decides the family."""
    kind: type = type(q)
    return _defining_base(kind)


@lru_cache(maxsize=256)
def _defining_base(kind: type) -> type:
    for base in kind.__mro__:
        # Pyro's subclasses of torch's distributions differ in speed and accuracy only.
        if base.__module__ != "pyro.distributions.torch" and not vars(base).keys().isdisjoint(_LAW):
            return base
    return kind

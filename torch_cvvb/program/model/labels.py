"""The posterior probabilities of the summed-out sites, given draws of the others."""

from collections.abc import Sequence
from functools import partial

from .factorisations import despite_singular
from .runner import Runner
from .sites import Tensors
from .summed_replay import SummedReplay

__all__ = ["ATOM_VARIANCE", "probabilities"]

# Added to the variance p (1 - p) of an indicator, in whose sds an error in p is measured. Without
# it, no number of draws could settle the probability of a value that is all but certain.
ATOM_VARIANCE = 0.03


def probabilities(model: Runner, names: Sequence[str], draws: Tensors) -> Tensors:
    """For each of these sites ``(S, values, entries)``: ``P(entry = value | draw, data)``."""

    def marginals(run: SummedReplay) -> Tensors:
        return {name: x.exp() for name, x in run.log_marginals(names).items()}

    found = despite_singular(partial(model.read, draws, marginals, model.locate_term))
    return {name: x.reshape(*x.shape[:2], -1).double() for name, x in found.items()}

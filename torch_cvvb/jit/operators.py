"""What recording needs to know about an ATen operator, and about a function of torch's."""

from functools import cache
from typing import Any, NamedTuple

import torch

from ..private import argument_names, has_kernel, written_arguments

__all__ = ["SHAPED_LIKE", "Traits", "may_read_integers", "traits"]

Tag = torch.Tag

# What these return depends on the layout of their tensor, and not on its numbers.
SHAPED_LIKE = {"zeros_like", "ones_like", "full_like", "new_zeros", "new_ones", "new_full"}
# A meta kernel gives the results' shapes from the inputs' shapes alone, and these tags imply one.
_STATIC_TAGS = {Tag.pointwise, Tag.reduction, Tag.core, Tag.inplace_view}
# Common operators with neither, whose shapes follow from their inputs' all the same.
_STATIC = """copy_ _is_all_true _is_any_true _new_zeros_with_same_feature_meta _standard_gamma_grad
_dirichlet_grad _sample_dirichlet _logcumsumexp _trilinear as_strided_scatter bernoulli binomial put
rand randn randint randperm rand_like randn_like randint_like empty_permuted rot90"""
# Composite functions that do nothing with an integer tensor but pass it to other operators.
_TRANSPARENT = """to type_as contiguous reshape reshape_as view_as expand_as flatten unflatten ravel
broadcast_tensors broadcast_to movedim moveaxis swapaxes swapdims chunk narrow tile meshgrid argsort
atleast_1d atleast_2d concat concatenate hstack vstack column_stack pad diff diag outer matmul
einsum square clip isfinite isclose multiply divide subtract true_divide greater greater_equal less
less_equal not_equal __and__ __or__ __xor__ __iand__ __ior__ __ixor__ one_hot take_along_dim
cross_entropy_loss nll_loss nll_loss_nd nll_loss2d embedding_bag argwhere size stride dim numel item
is_floating_point is_complex is_nonzero is_contiguous result_type storage_offset requires_grad_
is_neg is_conj is_signed is_inference resolve_conj resolve_neg real conj negative absolute"""


class Traits(NamedTuple):
    """What an operator's schema, tags and kernels say."""

    name: str  # with its namespace, unless that is aten
    writes: tuple[tuple[int, str], ...]  # each argument's position and name
    random: bool
    reshapes_in_place: bool
    sized_by_data: bool  # its numbers decide its results' shapes, and torch says so
    static: bool  # it is known that they do not


_known: dict[int, tuple[Traits, Any]] = {}  # by identity, since an overload is slow to hash


def traits(op: Any) -> Traits:
    """The traits of one overload."""
    if (found := _known.get(id(op))) is None:
        found = _known[id(op)] = _read(op), op
    return found[0]


@cache
def may_read_integers(name: str) -> bool:
    """Whether a function may read an integer tensor unseen, as an RNN reads a sequence's lengths.

    A composite function is written in terms of other operators, and only those reach a recorder.
    """
    packet: Any = getattr(torch.ops.aten, name, None)
    if name in _TRANSPARENT.split() or not hasattr(packet, "overloads"):
        return False
    overloads = [getattr(packet, overload) for overload in packet.overloads()]
    composite = [has_kernel(op, "CompositeImplicitAutograd") for op in overloads]
    return True in composite and False not in composite


def _read(op: Any) -> Traits:
    name = op.name().removeprefix("aten::").partition(".")[0]
    writes = written_arguments(op)
    if "batch_norm" in name and "backward" not in name:  # some schemas hide these updates
        arguments = enumerate(argument_names(op))
        writes = [(i, x) for i, x in arguments if x.startswith("running_") or (i, x) in writes]
    dynamic = Tag.dynamic_output_shape in op.tags
    static = op.is_view or name in _STATIC.split() or not _STATIC_TAGS.isdisjoint(op.tags)
    return Traits(
        name,
        tuple(writes),
        Tag.nondeterministic_seeded in op.tags,
        Tag.inplace_view in op.tags,
        dynamic,
        not dynamic and bool(static or has_kernel(op, "Meta")),
    )

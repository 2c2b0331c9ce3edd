"""What the analysis of a trace needs to know about ATen's operators."""

from collections.abc import Sequence

from ..jit.operators import traits
from ..jit.tape import Call, Tape, Value

__all__ = [
    "ALONG_A_DIM",
    "MULTIPLYING",
    "POINTWISE",
    "PRODUCTS",
    "REDUCING",
    "SHAPED_LIKE",
    "additive_values",
    "is_linear",
    "moves",
    "summed_dims",
]

PRODUCTS = {"mm", "mv", "bmm", "addmm", "addmv", "linalg_solve_triangular"}
MULTIPLYING = {*PRODUCTS, "mul", "div", "pow", "xlogy", "special_xlog1py", "cholesky_solve"}
# Each entry of the result is a copy of one entry of an argument, or a constant.
_MOVING = {
    *("alias", "clone", "_to_copy", "detach", "copy", "view", "_unsafe_view", "expand", "permute"),
    *("t", "transpose", "squeeze", "unsqueeze", "slice", "select", "unbind", "split", "unfold"),
    *("split_with_sizes", "diagonal", "diag_embed", "cat", "stack", "flip", "roll", "repeat"),
    *("index", "index_select", "gather", "embedding", "take", "tril", "triu"),
    *("slice_scatter", "select_scatter", "diagonal_scatter"),
}
ALONG_A_DIM = {"cumsum", "cumprod", "logcumsumexp", "_softmax", "_log_softmax"}
REDUCING = {"sum", "logsumexp", "amax", "amin"}
POINTWISE = {"log_sigmoid_forward", "binary_cross_entropy_with_logits", "softplus", "masked_fill"}
SHAPED_LIKE = {"zeros_like", "ones_like", "full_like", "new_zeros", "new_ones", "new_full"}


def summed_dims(call: Call) -> list[int]:
    """The dimensions of its first argument that a reduction, or a scan, runs over."""
    rank, dims = len(call.reads[0].shape), call.args[1] if len(call.args) > 1 else None
    dims = [dims] if isinstance(dims, int) else dims or range(rank)
    return sorted(dim % rank for dim in dims) if rank else []


def moves(call: Call) -> bool:
    name = traits(call.op).name
    if name == "index_put":
        return not any(flag is True for flag in call.args[3:])  # unless it accumulates
    return name in _MOVING or name == "constant_pad_nd"


def is_linear(call: Call, operands: Sequence[Value], homogeneous: bool = False) -> bool:
    """Whether the result is affine in these of the call's arguments, or else linear."""
    name = traits(call.op).name
    if name in ("mul", "mm", "mv", "bmm"):
        return len(operands) == 1
    if name == "div":
        return len(operands) == 1 and operands[0] is call.args[0]
    if name in ("add", "sub", "rsub"):
        return len(operands) == 2 or not homogeneous
    return name in ("sum", "cumsum", "neg", "where", "masked_fill") or moves(call)


def additive_values(tape: Tape, free: Sequence[Value]) -> set[Value]:
    """The values in which the density is linear, with slopes that no free input changes."""
    varying = set(free)
    for call in tape.calls:
        if not varying.isdisjoint(call.reads):
            varying.update(v for v in call.results if v and v.dtype.is_floating_point)
    curved: set[Value] = set()
    for call in reversed(tape.calls):
        operands = [value for value in call.reads if value in varying]
        results = varying.intersection(call.results)
        if results and not (is_linear(call, operands) and curved.isdisjoint(results)):
            curved.update(operands)
    return varying - curved

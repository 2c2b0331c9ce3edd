"""Controls for the pathwise gradient of E[log q - log p]."""

from collections.abc import Sequence
from itertools import accumulate

import torch
from torch import Tensor

from ..composition import on_constants
from ..weights import best_weights
from .field import AffineField, dense_sites
from .memory import Push, State
from .paths import Path

__all__ = ["pathwise_controls"]

_DEFAULT = (0.0, 1.0)  # the weights before anything is known: the path derivative
_FEWEST = 3  # draws to learn from: two to differ, and one to leave out


def pathwise_controls(
    paths: Sequence[Path],
    gradients: Sequence[Tensor],
    factors: Sequence[Tensor | float],
    state: State,
    *,
    quadratic: bool,
    problem_dims: int = 0,
    period: int = 1,
) -> list[Push]:
    """What to add to the pathwise gradient of -log p to get that of the KL, with less noise.

    Let t be the gradient of -log p at a draw. It is predicted by

        b + w₁ H d + w₂ o,

    where b + H d is the gradient of the quadratic surrogate and o that of -log q. The prediction is
    taken off the draw's gradient and its exact effect is put back, along with the exact gradient of
    the entropy. With w = (0, 0) that is Pyro's estimator, and with (0, 1) the path derivative.

    A draw's weights come from earlier calls and from the other draws of this one, and the surrogate
    from earlier calls alone. Neither has seen the draw, so the gradient is unbiased.

    Arguments:
        paths: The draws of each site, equally many.
        gradients: The gradient of -log p with respect to each site's draws.
        factors: What multiplies each site's log q; a tensor broadcasts against the draws.
        state: What earlier calls with the same sites learned. It is updated, and its
            ``"moments"`` have shape ``(problems, sites, 3, 3)``.
        quadratic: Whether to use the quadratic surrogate, which requires that no site's
            distribution depends on a draw. Otherwise b and H are zero.
        problem_dims: How many dimensions after the first index separate problems.
        period: How many calls' draws to learn from at once. On a small model an update costs the
            same however many draws it has. With 0 nothing is learned, and the gradients are unused.

    Returns:
        Pushes, summed over the draws.
    """
    layout = _Concatenation(paths, paths[0].x.shape[1 : 1 + problem_dims])
    targets, owns = zip(*map(_fields, paths, gradients, factors), strict=True)
    target, own = layout.join(targets), layout.join(owns)
    field = None
    if quadratic:
        deviations, variances = zip(*(path.deviation() for path in paths), strict=True)
        centre = layout.join([path.centre.detach()[:1] for path in paths])[0]
        field = AffineField(state, centre, layout.join(deviations), layout.border)
        levels = field.level.clone()  # an ordinary tensor, since it may become a .grad
        rows = [target - levels, field.slope, own, *field.observe(target)]
    else:
        rows = [target, torch.zeros_like(target), own]

    count, batch = len(target), _batch(torch.stack(rows, -2), state, period) if period else None
    weights = state.get("weights")
    if batch is not None:
        held_out = _reweigh(batch[..., :3, :], layout, state, leave_one_out=len(batch) == count)
        weights = weights if held_out is None else held_out
    if weights is None:
        weights = target.new_tensor(_DEFAULT).expand(1, target.shape[1], len(paths), 2)
    weights = weights.expand(count, -1, -1, -1).permute(2, 3, 0, 1)

    pushes = []
    for i, (path, factor) in enumerate(zip(paths, factors, strict=True)):
        learned, kept = weights[i].reshape(2, *layout.weight_shape(i))
        prediction, entropy, intercept = kept * owns[i], kept - 1, None
        entropy = entropy if _is_one(factor) else entropy * factor
        if path.own_mean is not None:
            prediction, intercept = prediction + factor * path.own_mean, -entropy * path.own_mean
        if field is not None:
            level, span = layout.part(levels, i), layout.spans[i]
            if path.safe is not None:
                level, learned = level * path.safe, learned * path.safe
            prediction = (prediction + level).addcmul_(learned, layout.part(field.slope, i))
            intercept = level if intercept is None else level + intercept
            dense = path.correlated and span.stop <= layout.border
            block = field.links[:, span, span] if dense else None
            pushes += path.effect(learned, layout.part(field.diagonal, i), block)
        if intercept is not None:
            pushes.append(Push(path.centre, intercept.expand(path.x.shape)))
        pushes += [Push(path.value, -path.from_field(prediction)), path.entropy(entropy)]

    if field is not None and batch is not None:
        variances = tuple(variance[:1] for variance in variances)

        def whiten(vectors: Tensor) -> Tensor:
            parts = [p.whiten(layout.part(vectors, i), variances[i]) for i, p in enumerate(paths)]
            return layout.join(parts)

        correlated = any(path.correlated for path in paths)
        variance = layout.join(variances)[0]
        field.learn(batch[..., 3:, :], variance, whiten if correlated else None)
    return _merged(pushes)


def _merged(pushes: list[Push]) -> list[Push]:
    """One push for each tensor, where the gradients have the same shape."""
    sums: dict[tuple, Push] = {}
    for tensor, gradient in pushes:
        key = id(tensor), gradient.shape
        sums[key] = Push(tensor, sums[key].gradient + gradient if key in sums else gradient)
    return list(sums.values())


def _fields(path: Path, gradient: Tensor, factor: Tensor | float) -> tuple[Tensor, Tensor]:
    """t and o at a site's draws, both less the mean of o."""
    target, own = path.to_field(gradient), path.own_field()
    if path.own_mean is not None:
        target = target.nan_to_num(0.0, 0.0, 0.0)  # at a draw so small that its gradient overflows
        target, own = target - factor * path.own_mean, own - path.own_mean
    return target, own if _is_one(factor) else factor * own


def _is_one(factor: Tensor | float) -> bool:
    return not isinstance(factor, Tensor) and factor == 1


def _batch(rows: Tensor, state: State, period: int) -> Tensor | None:
    """The rows to learn from now, or None if they are to wait for those of later calls."""
    count, waiting = len(rows), state.pop("waiting", None)
    if waiting is not None and waiting.shape[1:] == rows.shape[1:] and len(waiting) % count == 0:
        rows = torch.cat([waiting, rows])
    due = len(rows) >= period * count or "moments" not in state
    if due and len(rows) >= _FEWEST:
        return rows
    state["waiting"] = rows
    return None


@on_constants()
def _reweigh(
    rows: Tensor, layout: "_Concatenation", state: State, leave_one_out: bool
) -> Tensor | None:
    """Learns from rows (t, H d, o) of shape ``(draws, problems, 3, n)``.

    It stores weights for later calls. With ``leave_one_out`` it also returns weights that have seen
    all but the draw that they are for, of shape ``(draws, problems, sites, 2)``.
    """
    count, tiny = len(rows), torch.finfo(rows.dtype).tiny
    rows = rows - rows.mean(0)
    rows /= rows.abs().amax((0, 2, 3), keepdim=True).add_(tiny)  # squares must not overflow
    parts = [rows[..., span] for span in layout.spans]
    each = torch.stack([part @ part.mT for part in parts], 2)
    total = each.sum(0, keepdim=True)
    if leave_one_out:  # the moments of the other draws about their own mean
        total = torch.cat([total, total.sub(each, alpha=count / (count - 1))])

    # Each batch counts in units of its plain variance, so that huge early gradients do not linger
    # and a surrogate that has gone stale is caught at once. Where few numbers estimate that
    # variance it may be small by chance, and the controls' own are mixed in.
    shares = [min(2 / ((count - 2) * part.shape[-1]), 1.0) ** 6 for part in parts]
    # The more numbers a batch has, the fewer batches need be remembered.
    decays = [1 - 1 / (2 + 32 / (count * part.shape[-1] ** 0.5)) for part in parts]
    constants = [[1.0, share, share, decay] for share, decay in zip(shares, decays, strict=True)]
    mixture, decay = total.new_tensor(constants).split(3, -1)
    unit = (total.diagonal(dim1=-2, dim2=-1) * mixture).sum(-1).abs_().add_(tiny)
    moments = total.div_(unit[..., None, None])
    if "moments" in state:
        moments.addcmul_(state["moments"], decay[..., None])
    state["moments"] = moments[0]

    weights = best_weights(moments, _DEFAULT)
    state["weights"] = weights[:1]
    return weights[1:] if leave_one_out else None


class _Concatenation:
    """Lays the sites' coordinates end to end, those that are linked to all the others first."""

    def __init__(self, paths: Sequence[Path], problems: torch.Size) -> None:
        self.shapes, self.problems = [path.x.shape for path in paths], problems
        sizes = [shape[1 + len(problems) :].numel() for shape in self.shapes]
        dense = dense_sites(sizes, [path.couples for path in paths])
        self.order = sorted(range(len(paths)), key=lambda i: not dense[i])
        stops = dict(zip(self.order, accumulate(sizes[i] for i in self.order), strict=True))
        self.spans = [slice(stops[i] - size, stops[i]) for i, size in enumerate(sizes)]
        self.border = sum(size for size, linked in zip(sizes, dense, strict=True) if linked)

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        """One tensor of shape ``(draws, problems, n)``, from one for each site."""
        flat = [parts[i].reshape(len(parts[i]), self.problems.numel(), -1) for i in self.order]
        return flat[0] if len(flat) == 1 else torch.cat(flat, -1)

    def part(self, joined: Tensor, i: int) -> Tensor:
        """The entries of site i, shaped like its draws, or like one of them."""
        part = joined if len(self.spans) == 1 else joined[..., self.spans[i]]
        return part.reshape(-1, *self.shapes[i][1:])

    def weight_shape(self, i: int) -> tuple[int, ...]:
        """The shape in which one number for each draw and problem broadcasts against site i."""
        return -1, *self.problems, *[1] * (len(self.shapes[i]) - 1 - len(self.problems))

"""Controls for the pathwise gradient of E[log q - log p]."""

from collections.abc import Sequence
from itertools import accumulate

import torch
from torch import Tensor

from .field import AffineField, dense_sites
from .memory import Push, State
from .paths import Path
from .weights import best_weights, normalised, remember

__all__ = ["pathwise_controls"]


def pathwise_controls(
    paths: Sequence[Path],
    gradients: Sequence[Tensor],
    factors: Sequence[Tensor | float],
    state: State,
    *,
    quadratic: bool,
    problem_dims: int = 0,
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

    Returns:
        Pushes, summed over the draws.
    """
    problems = paths[0].x.shape[1 : 1 + problem_dims]
    layout = _Layout(paths, problems)
    targets = [path.to_field(gradient) for path, gradient in zip(paths, gradients, strict=True)]
    owns = [path.own_field() for path in paths]
    for i, (path, factor) in enumerate(zip(paths, factors, strict=True)):
        if path.own_mean is not None:
            targets[i], owns[i] = targets[i] - factor * path.own_mean, owns[i] - path.own_mean
        if isinstance(factor, Tensor) or factor != 1:
            owns[i] = factor * owns[i]
    target, own = layout.join(targets), layout.join(owns)

    if quadratic:
        deviations, variances = zip(*(path.deviation() for path in paths), strict=True)
        centre = layout.join([path.centre.detach() for path in paths], draws=1)[0]
        field = AffineField(state, centre, layout.join(deviations), layout.border)
        slope, level, diagonal = field.slope, field.level, field.diagonal()
    else:
        slope, level = torch.zeros_like(target), target.new_zeros(())
    weights = _weights(torch.stack([target - level, slope, own], -2), layout, state)

    pushes = []
    for i, (path, factor) in enumerate(zip(paths, factors, strict=True)):
        learned, kept = weights[:, :, i].movedim(-1, 0).reshape(2, *layout.weight_shape(i))
        prediction, entropy = kept * owns[i], (kept - 1) * factor
        intercept = None if path.own_mean is None else -entropy * path.own_mean
        if path.own_mean is not None:
            prediction = prediction + factor * path.own_mean
        if quadratic:
            site_level = layout.part(level, i).expand(path.x.shape)
            prediction = (prediction + site_level).addcmul(learned, layout.part(slope, i))
            intercept = site_level if intercept is None else intercept + site_level
            span = layout.spans[i]
            block = field.links[:, span, span] if span.stop <= layout.border else None
            pushes += path.effect(learned, layout.part(diagonal, i), block)
        if intercept is not None:
            pushes.append(Push(path.centre, intercept))
        pushes += [Push(path.value, -path.from_field(prediction)), path.entropy(entropy)]

    if quadratic:

        def whiten(vectors: Tensor) -> Tensor:
            parts = [p.whiten(layout.part(vectors, i), variances[i]) for i, p in enumerate(paths)]
            return layout.join(parts)

        field.learn(target, layout.join(variances), whiten)
    return pushes


def _weights(rows: Tensor, layout: "_Layout", state: State) -> Tensor:
    """From ``(draws, problems, 3, n)`` rows (t, H d, o), gives ``(draws, problems, sites, 2)``."""
    count = len(rows)
    if count > 1:
        rows = rows - rows.mean(0)
    rows = rows / rows.abs().amax((0, 2, 3), keepdim=True).clamp(min=torch.finfo(rows.dtype).tiny)
    each = torch.stack([rows[..., span] @ rows[..., span].mT for span in layout.spans], 2)
    total = each.sum(0)

    moments = state["moments"] if "moments" in state else torch.zeros_like(total)
    if count > 2:  # the moments of the other draws about their own mean
        moments = moments + normalised(total.sub(each, alpha=count / (count - 1)))
    weights = best_weights(moments, rows.new_tensor([0.0, 1.0]))
    remember(state, total, steps=4 + 32 / count)
    return weights.expand(count, -1, -1, -1)


class _Layout:
    """Lays the sites' coordinates end to end, those that are linked to all the others first."""

    def __init__(self, paths: Sequence[Path], problems: torch.Size) -> None:
        self.shapes, self.problems = [path.x.shape for path in paths], problems
        sizes = [shape[1 + len(problems) :].numel() for shape in self.shapes]
        dense = dense_sites(sizes, [path.couples for path in paths])
        self.order = sorted(range(len(paths)), key=lambda i: not dense[i])
        stops = dict(zip(self.order, accumulate(sizes[i] for i in self.order), strict=True))
        self.spans = [slice(stops[i] - size, stops[i]) for i, size in enumerate(sizes)]
        self.border = sum(size for size, linked in zip(sizes, dense, strict=True) if linked)

    def join(self, parts: Sequence[Tensor], draws: int | None = None) -> Tensor:
        """One tensor of shape ``(draws, problems, n)``, from one for each site."""
        flat = []
        for i in self.order:
            part, shape = parts[i], self.shapes[i]
            if part.shape != shape:
                part = part.expand(shape)
            flat.append(part.reshape(shape[0], self.problems.numel(), -1))
        return (flat[0] if len(flat) == 1 else torch.cat(flat, -1))[:draws]

    def part(self, joined: Tensor, i: int) -> Tensor:
        """The entries of site i, shaped like its draws, or like one of them."""
        return joined[..., self.spans[i]].reshape(-1, *self.shapes[i][1:])

    def weight_shape(self, i: int) -> tuple[int, ...]:
        """The shape in which one number for each draw and problem broadcasts against site i."""
        count, *rest = self.shapes[i]
        return count, *self.problems, *[1] * (len(rest) - len(self.problems))

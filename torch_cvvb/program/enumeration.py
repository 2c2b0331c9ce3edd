"""Sums a model's discrete sites out, and draws them again, in ways that ``torch.vmap`` allows."""

import heapq
import math
from collections import OrderedDict, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import ExitStack
from functools import lru_cache
from typing import Any, NamedTuple, Self

import torch
from pyro.distributions.util import is_identically_one, scale_and_mask
from pyro.ops.contract import contract_tensor_tree
from pyro.ops.rings import LogRing
from pyro.poutine.enum_messenger import EnumMessenger
from torch import Tensor

from .table_limit import LARGEST_TABLE, TableGuard, TableSizeError
from .tables import Axes, Table, plates_of

__all__ = ["Enumerator", "SumTerm", "Sums"]

Message = Mapping[str, Any]

_MOST_NEIGHBOURS = 64  # torch's most dimensions: a variable with more neighbours is summed later
# Watching a program's operations slows them. With no more joint values of the enumerated sites than
# this, it is enough to check each site's density.
_UNWATCHED = 2**12


class Enumerator(EnumMessenger):
    """Pyro's parallel enumeration, for a program whose other values may be mapped.

    It raises a :class:`.TableSizeError` before the program builds too large a table. If ``names``
    are given, checking that is the caller's job.

    Arguments:
        first_available_dim: ``-1 - max_plate_nesting``, or None to go on from the guide's.
        names: The sites to enumerate, marked or not. By default, those that are marked.
    """

    def __init__(
        self, first_available_dim: int | None = None, names: Collection[str] | None = None
    ) -> None:
        super().__init__(first_available_dim)
        self.names = names

    def __enter__(self) -> Self:
        self._variables: dict[int, tuple[str, int]] = {}
        self._guard, self._modes, self._watching = TableGuard(self._variables), ExitStack(), False
        return super().__enter__()

    def __exit__(self, *error: Any) -> None:
        self._modes.close()
        super().__exit__(*error)

    def _pyro_sample(self, msg: Any) -> None:
        if self.names is not None:
            msg["infer"]["enumerate"] = "parallel" if msg["name"] in self.names else None
        super()._pyro_sample(msg)

    def _pyro_post_sample(self, msg: Any) -> None:
        if isinstance(msg["value"], Tensor):
            shape_only: Any = {**msg, "value": _Shape(msg["value"].shape)}
            super()._pyro_post_sample(shape_only)
            if self.names is None and hasattr(msg["fn"], "batch_shape"):
                self._check_size(msg)

    def _check_size(self, msg: Any) -> None:
        fn, shape = msg["fn"], msg["value"].shape
        shape = shape[: len(shape) - len(fn.event_shape)]
        if (dim := msg["infer"].get("_enumerate_dim")) is not None and -dim <= len(shape):
            self._variables[dim] = msg["name"], shape[dim]
            if (
                not self._watching
                and math.prod(n for _, n in self._variables.values()) > _UNWATCHED
            ):
                self._watching = True
                self._modes.enter_context(self._guard)
        if self._variables:
            self._guard.check([fn.batch_shape, shape])


class SumTerm(NamedTuple):
    """The log of the sum over some enumerated sites of all the factors that they tie together.

    Attributes:
        sites: The sites whose terms it replaces, in order.
        plates: The plates that they are all in.
        table: Its value, scaled, for each entry of those plates and of the guide's variables.
    """

    sites: list[Message]
    plates: frozenset[str]
    table: Table


class Sums:
    """Variable elimination on one run of a model under :class:`Enumerator`.

    As in ``TraceEnum_ELBO``, masks apply inside a sum and the scale outside it, and the mask on an
    enumerated site itself is ignored. The time is linear in the length of a chain.

    Arguments:
        sites: The model's sample sites, in order.
        log_probs: Their log densities by name, without scale or mask.
        axes: The names of the run's dimensions, if a guide has enumerated some.
        kept: The sites that the guide has enumerated, which are not summed here.
        limit: The most numbers that a table may hold. Past it, no table is built, and a
            :class:`.TableSizeError` is raised.

    Attributes:
        groups: The sums. With the terms of the sites not absorbed, they add up to the log density.
        absorbed: The names of the sites in the groups.
        steps: Each table that a variable was summed from, with its name, in order.
        largest: How many numbers the largest table held, for one draw.

    Example:
        >>> import pyro
        >>> from pyro.distributions import Bernoulli
        >>> def model():
        ...     z = pyro.sample("z", Bernoulli(0.5), infer={"enumerate": "parallel"})
        ...     pyro.sample("y", Bernoulli(0.2 + 0.4 * z), obs=torch.tensor(1.0))
        >>> trace = pyro.poutine.trace(Enumerator(-1)(model)).get_trace()
        >>> sites = [trace.nodes[name] for name in "zy"]
        >>> sums = Sums(sites, {s["name"]: s["fn"].log_prob(s["value"]) for s in sites})
        >>> sums.groups[0].table.values.exp()
        tensor(0.4000)
    """

    def __init__(
        self,
        sites: Sequence[Message],
        log_probs: Mapping[str, Tensor],
        axes: Axes | None = None,
        kept: Collection[str] = (),
        limit: float = LARGEST_TABLE,
    ) -> None:
        self.axes = axes = axes or Axes(sites)
        self._summed = {name for name in axes.variables if name not in kept}
        self._ring = _Ring(axes, limit)
        self.steps = self._ring.steps
        factors: list[tuple[Message, Table]] = []
        for site in sites:
            log_prob, own = log_probs[site["name"]], site["name"] in self._summed
            if not own and site["mask"] is False:
                continue
            if not own and site["mask"] is not None:
                log_prob = scale_and_mask(log_prob, mask=site["mask"])
            if own or not self._summed.isdisjoint(axes.variables_in(site, log_prob).values()):
                factors.append((site, axes.table(site, log_prob)))
        self.groups = [self._group(part) for part in _connected(factors, self._summed)]
        self.absorbed = frozenset(site["name"] for site, _ in factors)
        self.largest = max((joint.values.numel() for joint, _ in self.steps), default=1)

    def draw(self) -> dict[str, Tensor]:
        """An exact joint draw of the summed sites, given all the others and the data."""
        axes, chosen = self.axes, dict[str, Table]()
        for joint, name in reversed(self.steps):
            logits = Table(joint.values.detach(), joint.dims)
            for other in joint.dims:
                if other in chosen:
                    logits = _select(axes, logits, other, chosen[other])
            like = logits.values
            uniform = torch.rand(like.shape, dtype=like.dtype, device=like.device)
            gumbel = -(-uniform.clamp(min=torch.finfo(like.dtype).tiny).log()).log()
            index = (like + gumbel).argmax(logits.dims.index(name))
            chosen[name] = Table(index, tuple(dim for dim in logits.dims if dim != name))

        values = {}
        for name, site in axes.variables.items():
            if name in self._summed:
                fn = site["fn"]
                support = fn.enumerate_support(expand=False).reshape(-1, *fn.event_shape)
                only = Table(support.new_zeros((), dtype=torch.long), ())  # a site with one value
                index = axes.tensor(chosen.get(name, only), site)
                frames = [frame for frame in site["cond_indep_stack"] if frame.vectorized]
                shape = list(index.shape)
                for frame in frames:
                    shape[frame.dim] = frame.size
                values[name] = support[index.expand(shape).flatten()].view(
                    (*shape, *fn.event_shape)
                )
        return values

    def _group(self, factors: Sequence[tuple[Message, Table]]) -> SumTerm:
        sites = [site for site, _ in factors]
        scale = _common_scale(sites)
        tree: OrderedDict[frozenset, list[Tensor]] = OrderedDict()
        for site, table in factors:
            tree.setdefault(frozenset(plates_of(site)), []).append(_packed(table))
        variables = {dim for _, table in factors for dim in table.dims if dim in self._summed}
        plates = frozenset.intersection(*tree)
        self._ring.owner = sites[0]["name"]
        try:
            ((result,),) = contract_tensor_tree(tree, variables, ring=self._ring).values()
        except NotImplementedError as error:
            names = [site["name"] for site in sites if site["name"] in variables]
            raise NotImplementedError(f"The sites {names} cannot be summed out. {error}") from None
        values, dims = _unpacked(result)
        values = values.masked_fill(values <= _floor(values), -math.inf)
        return SumTerm(
            sites, plates, Table(values if is_identically_one(scale) else values * scale, dims)
        )


class _Shape(NamedTuple):
    """Replaces a value whose shape Pyro reads through ``.data``, which vmap refuses."""

    shape: torch.Size

    @property
    def data(self) -> "_Shape":
        return self

    def dim(self) -> int:
        return len(self.shape)


class _Ring(LogRing):
    """Sums one variable at a time with ``logsumexp``, and keeps each table for drawing.

    Pyro's ring uses a function that cannot be mapped, and underflows when two factors disagree.
    """

    def __init__(self, axes: Axes, limit: float) -> None:
        super().__init__()
        self.axes, self.limit, self.owner = axes, limit, ""
        self.steps: list[tuple[Table, str]] = []

    def sumproduct(self, terms: Sequence[Tensor], dims: Collection[str]) -> Tensor:
        tables = [_unpacked(term) for term in terms]
        shapes = tuple((table.dims, tuple(table.values.shape)) for table in tables)
        turns, size, spanned = _elimination_order(shapes, frozenset(dims))
        if size > self.limit:
            names = [name for name in self.axes.variables if name in spanned]
            raise TableSizeError.over(names, size, self.limit)
        buckets: list[list[Table]] = [[] for _ in range(len(turns) + 1)]

        def put(table: Table) -> None:
            first = min((turns[dim] for dim in table.dims if dim in turns), default=-1)
            buckets[first].append(table)

        for table in tables:
            put(table)
        for name, turn in turns.items():
            joint = self._added(buckets[turn])
            self.steps.append((joint, name))
            # A floor keeps NaN out of the gradient of a sum whose every term is impossible.
            values = joint.values.clamp(min=_floor(joint.values)).logsumexp(joint.dims.index(name))
            put(Table(values, tuple(dim for dim in joint.dims if dim != name)))
        return _packed(self._added(buckets[-1]))

    def product(self, term: Tensor, ordinal: Collection[str]) -> Tensor:
        table = _unpacked(term)
        for name in table.dims:
            if left := [p for p in plates_of(self.axes.variables.get(name)) if p in ordinal]:
                raise ValueError(
                    "Expected model enumeration to be no more global than guide enumeration, but "
                    f"the model sums over '{self.owner}' outside plate '{left[0]}', where the "
                    f"guide enumerates '{name}'. Enumerate both in the guide, or both in the model."
                )
        return _packed(table.summed(ordinal))

    def _added(self, tables: Iterable[Table]) -> Table:
        total, *others = sorted(tables, key=lambda table: table.values.numel())
        for table in others:
            (left, right), dims = self.axes.aligned(total, table)
            total = Table(left + right, dims)
        return total


def _packed(table: Table) -> Tensor:
    """The form that Pyro's contraction takes. It tells tensors apart by identity."""
    tensor: Any = table.values.view_as(table.values)
    tensor._pyro_dims = table.dims
    return tensor


def _unpacked(tensor: Any) -> Table:
    return Table(tensor, tensor._pyro_dims)


def _floor(like: Tensor) -> float:
    return torch.finfo(like.dtype).min / 2


def _select(axes: Axes, table: Table, name: str, index: Table) -> Table:
    """The entries of a table at the chosen values of one of its variables."""
    (values, indices), dims = axes.aligned(table, index)
    values, indices = torch.broadcast_tensors(values, indices)
    position = dims.index(name)
    picked = values.gather(position, indices.narrow(position, 0, 1)).squeeze(position)
    return Table(picked, dims[:position] + dims[position + 1 :])


def _connected(
    factors: Sequence[tuple[Message, Table]], summed: Collection[str]
) -> list[list[tuple[Message, Table]]]:
    """The factors in groups that share no summed variable."""
    leader: dict[str, str] = {}

    def find(name: str) -> str:
        while (above := leader.setdefault(name, name)) != name:
            leader[name] = leader[above]
            name = above
        return name

    for site, table in factors:
        for dim in table.dims:
            if dim in summed:
                leader[find(site["name"])] = find(dim)
    groups = defaultdict(list)
    for factor in factors:
        groups[find(factor[0]["name"])].append(factor)
    return list(groups.values())


def _common_scale(sites: Sequence[Message]) -> Any:
    first = sites[0]["scale"]
    for site in sites:
        scale = site["scale"]
        if isinstance(scale, Tensor) and scale.dim():
            raise ValueError(
                f"Enumeration only supports scalar poutine.scale, but site '{site['name']}' has "
                f"one of shape {tuple(scale.shape)}."
            )
        if scale is not first and not math.isclose(scale, first):
            plates = [f.name for f in site["cond_indep_stack"] if f.size != (f.full_size or f.size)]
            cause = f" Plate '{plates[0]}' is subsampled, and a sum outside it" if plates else " It"
            raise ValueError(
                "Expected all enumerated sample sites to share a common poutine.scale, but "
                f"'{sites[0]['name']}' has {float(first):g} and '{site['name']}' has "
                f"{float(scale):g}.{cause} would be biased. Enumerate in the guide instead."
            )
    return first


@lru_cache(maxsize=64)
def _elimination_order(
    shapes: tuple[tuple[tuple[str, ...], tuple[int, ...]], ...], variables: frozenset[str]
) -> tuple[dict[str, int], int, frozenset[str]]:
    """A greedy order, in which the next variable is the one whose table would be smallest.

    Returns each variable's place in it, and the size and the dimensions of the largest table.
    """
    sizes: dict[str, int] = {}
    neighbours: dict[str, set[str]] = defaultdict(set)
    for dims, shape in shapes:
        sizes.update(zip(dims, shape, strict=True))
        for dim in variables.intersection(dims):
            neighbours[dim].update(dims)
    position = {name: i for i, name in enumerate(sizes)}

    def entry(name: str) -> tuple[float, int, str]:
        near = neighbours[name]
        size = math.prod(map(sizes.__getitem__, near)) if len(near) < _MOST_NEIGHBOURS else math.inf
        return size, position[name], name

    heap, turns = sorted(map(entry, neighbours)), dict[str, int]()
    largest, spanned = 0, frozenset[str]()
    while heap:
        *_, name = popped = heapq.heappop(heap)
        if name in turns or popped != entry(name):
            continue
        turns[name] = len(turns)
        if (size := math.prod(map(sizes.__getitem__, neighbours[name]))) > largest:
            largest, spanned = size, frozenset(neighbours[name])
        for other in variables & neighbours[name] - {name}:
            neighbours[other] |= neighbours[name]
            neighbours[other].remove(name)
            heapq.heappush(heap, entry(other))
    return turns, largest, spanned

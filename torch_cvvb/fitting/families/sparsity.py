"""Chooses the pattern of a joint Gaussian's precision."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ...program.model.density import Density
from ...program.model.sites import Site
from .dependence import Probe
from .layout import Band, Group, Layout
from .ordering import narrowest_band

__all__ = ["Pattern", "block_count", "exact_pattern", "plate_pattern", "size_of"]

_BLOCK = 32  # the widest block of a plate's entry
_BAND = 64  # likewise in a chain, whose regression takes twelve draws for each coordinate of one
_GLOBAL = 64  # a dense block this small costs little beside the local ones
# Each local coordinate keeps its dependence on every dense one. A step takes twice as many draws
# as there are dense ones, so it costs the square of their number for each local one.
_MOST_COUPLINGS, _MOST_WORK, _FEWEST_DENSE = 20_000_000, 4_000_000_000, 8


class Pattern(NamedTuple):
    """The arguments of a :class:`Layout`."""

    dense: list[str]
    groups: list[Group]
    band: Band | None = None


def exact_pattern(target: Density, sites: Mapping[str, Site]) -> Pattern | None:
    """A sparse pattern that has every interaction of these sites, if one is affordable.

    The plates' own blocks come first, then a band, and then blocks beside a large dense one, which
    is how the smaller of two crossed effects keeps its coupling to the larger.
    """
    size, probe = size_of(sites), _probe(target, sites)
    most = min(_most_dense(size), size // 2)
    splits = [pattern for pattern, dense in _splits(sites, min(_GLOBAL, most)) if dense <= most]
    # If a split separates two coordinates that interact, so do all the later splits.
    cut = bisect_left(splits, True, key=lambda split: not probe.separates(_labels(sites, split)))
    crossed = splits[cut - 1] if cut else None
    if crossed:
        dense = size_of({name: sites[name] for name in crossed.dense})
        if dense <= _GLOBAL:
            return crossed
        most = dense // 2  # a band's steps cost more, so it must halve the dense block
    graph = probe.graph(most)
    band = graph and narrowest_band(graph, size, min(_BAND, max(size // 16, 2)))
    return Pattern(list(sites), [], band) if band else crossed


def plate_pattern(sites: Mapping[str, Site]) -> Pattern:
    """Makes the largest plates local, until the rest fits in a small dense block."""
    splits = list(_splits(sites, min(_GLOBAL, _most_dense(size_of(sites) or 1))))
    return splits[-1][0] if splits else Pattern(list(sites), [])


def size_of(sites: Mapping[str, Site]) -> int:
    """The number of unconstrained coordinates."""
    return sum(site.start.numel() for site in sites.values())


def block_count(site: Site) -> int:
    """Into how many blocks to cut a site: one for each batch entry, unless that is too wide."""
    size, entries = site.start.numel(), site.batch_shape.numel()
    return entries if size // entries <= _BLOCK else size


def _most_dense(size: int) -> int:
    return max(_FEWEST_DENSE, min(_MOST_COUPLINGS // size, int((_MOST_WORK / size) ** 0.5)))


def _splits(sites: Mapping[str, Site], small: int) -> Iterator[tuple[Pattern, int]]:
    """Patterns with ever more of the plates local, and their dense sizes, until one is small."""
    alike: dict[tuple, dict[str, Site]] = defaultdict(dict)
    for name, site in sites.items():
        count = block_count(site)
        key: tuple = (frozenset(site.plates), count) if count > 1 else (name, count)
        if (size_of(alike[key]) + site.start.numel()) // count > _BLOCK:
            key = (name, count)
        alike[key][name] = site
    dense, groups, size = dict(sites), list[Group](), size_of(sites)
    # Among groups of one size, later sites go first: the first ones tend to be the global ones.
    for key, group in sorted(alike.items(), key=lambda item: size_of(item[1]))[::-1]:
        if group and (size > small or (key[1] > 1 and not groups)):
            groups.append((list(group), key[1]))
            size -= size_of(group)
            for name in group:
                del dense[name]
            if key[1] > 1 or size <= small:
                yield Pattern(list(dense), list(groups)), size


def _labels(sites: Mapping[str, Site], pattern: Pattern) -> Tensor:
    """The block of each of the sites' joined coordinates, and -1 for the dense ones."""
    labels = {name: torch.full((sites[name].start.numel(),), -1) for name in pattern.dense}
    first = 0
    for names, count in pattern.groups:
        blocks, first = torch.arange(first, first + count), first + count
        labels |= {n: blocks.repeat_interleave(sites[n].start.numel() // count) for n in names}
    return torch.cat([labels[name].to(site.start.device) for name, site in sites.items()])


def _probe(target: Density, sites: Mapping[str, Site]) -> Probe:
    layout, ends = Layout(sites, list(sites), []), target.scatter(2)
    smooth = [name for name, site in target.sites.items() if not site.discrete]

    def gradient(points: Tensor) -> Tensor:
        draws = {n: x[:1].expand(len(points), *x.shape[1:]) for n, x in ends.items()}
        found = dict(
            zip(smooth, target.gradient(draws | layout.unpack(points), smooth)[1], strict=True)
        )
        return layout.pack([found[name] for name in sites])

    here, there = layout.pack([ends[name] for name in sites])
    return Probe(gradient, here, there, target.precision)

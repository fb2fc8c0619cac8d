"""String each lead's sample into paths, with the dependence in time and between series that past errors had.

This is the Schaake shuffle: path k takes, at each lead, the sample value with the rank that the error from the k-th
past origin had there. All series use the same past origins, while each keeps its own distribution at every lead.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from forecast.compiled import compiled
from forecast.forecasters.protocol import Fan, Precedents

_MIN_SHARED = 48
# The paths are drawn from this many times as many nearest origins, so that the seed has a say.
_CHOICE = 1.25
_ADMIXTURE = 0.5
_THINNING = 13  # a prime, so that a thinned copy has all times of day


def couple(fans: Sequence[Fan], rng: np.random.Generator) -> list[np.ndarray]:
    """The paths (path, lead) of each fan. Fans without precedents keep their own."""
    paths = [fan.paths for fan in fans]
    members = {index: fan.precedents for index, fan in enumerate(fans) if fan.precedents is not None}
    shared = _shared(list(members.values())) if members else None
    groups = [(members, shared)] if shared else []
    if shared and len(members) > 1 and np.count_nonzero(np.isfinite(shared[1])) < _MIN_SHARED:
        groups = [({index: each}, (each.first, each.distance)) for index, each in members.items()]
    for group, (first, distance) in groups:
        templates = _templates(list(group.values()), first, distance, len(paths[0]), rng)
        for index, errors in zip(group, templates, strict=True):
            paths[index] = in_rank_order(paths[index].T, errors)
    return paths


def nearest(distance: np.ndarray, count: int) -> np.ndarray:
    """The rows, in rising order, with the `count` smallest distances. There are fewer if too few are finite."""
    if len(distance) > 2 * _THINNING * count:
        # A thinned copy gives a limit that about twice as many rows pass, which spares partitioning them all.
        place = 2 * count // _THINNING
        rows = _within(distance, np.partition(distance[::_THINNING], place)[place])
        if count <= len(rows) < len(distance):
            return rows[nearest(distance[rows], count)]
    if count < len(distance) and (limit := np.partition(distance, count - 1)[count - 1]) < np.inf:
        return _within(distance, limit)[-count:]
    return np.flatnonzero(np.isfinite(distance))


@compiled
def _within(distance: np.ndarray, limit: float) -> np.ndarray:
    rows, found = np.empty(len(distance), dtype=np.int32), np.uint64(0)
    for row in range(len(distance)):
        rows[found] = row
        found += np.uint64(distance[row] <= limit)
    return rows[:found].astype(np.int64)


def _shared(group: Sequence[Precedents]) -> tuple[int, np.ndarray]:
    """The first grid point that all series have, and the summed distances from there on."""
    first = max(member.first for member in group)
    length = max(0, min(member.first + len(member.distance) for member in group) - first)
    return first, reduce(np.add, (member.distance[first - member.first :][:length] for member in group))


def _templates(
    group: Sequence[Precedents], first: int, distance: np.ndarray, paths: int, rng: np.random.Generator
) -> list[np.ndarray]:
    candidates = first + rng.permutation(nearest(distance, round(_CHOICE * paths)))
    chosen = candidates[:paths] if len(candidates) >= paths else np.resize(candidates, paths)
    templates = [member.errors(chosen - member.first) for member in group]
    if len(candidates) < paths:
        # A short history has fewer origins than there are paths. Mixing a second one into each repeat makes it
        # distinct, and leaves the correlations as they are.
        partners = rng.choice(candidates, paths - len(candidates))
        for member, template in zip(group, templates, strict=True):
            template[:, len(candidates) :] *= np.sqrt(1 - _ADMIXTURE**2)
            template[:, len(candidates) :] += _ADMIXTURE * member.errors(partners - member.first)
    return templates


def in_rank_order(sample: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Paths (path, lead) of the sorted rows of `sample`, whose values rank like those of `errors` (lead, path).

    It sorts 32-bit keys that carry their column, which gives the order of `np.argsort` in a quarter of its time.
    """
    errors = np.ascontiguousarray(errors, dtype=np.float32)
    mask = (1 << (errors.shape[1] - 1).bit_length()) - 1
    keys = _sort_keys(errors.view(np.int32), np.int32(mask))
    keys.sort(axis=1)
    return _placed(sample, errors, keys, mask).T


@compiled
def _sort_keys(bits: np.ndarray, mask: np.int32) -> np.ndarray:
    """Whole numbers that sort nearly as the floats with these bits do, and hold their column under `mask`."""
    keys = np.empty_like(bits)
    for row in range(len(bits)):
        for column in range(bits.shape[1]):
            value = bits[row, column]
            rising = value ^ ((value >> 31) & 0x7FFFFFFF)  # the bits of negative floats run the wrong way
            keys[row, column] = (rising & ~mask) | column
    return keys


@compiled
def _placed(sample: np.ndarray, errors: np.ndarray, keys: np.ndarray, mask: int) -> np.ndarray:
    paths = np.empty(keys.shape)
    for lead in range(len(keys)):
        order, exact, values, own = keys[lead], errors[lead], sample[lead], paths[lead]
        for rank in range(1, len(order)):
            # An insertion sort mends the few near ties that the keys could not tell apart.
            key, place = order[rank], rank
            if (order[np.uint64(rank - 1)] ^ key) & ~mask:
                continue
            while (
                place and (order[place - 1] ^ key) & ~mask == 0 and exact[order[place - 1] & mask] > exact[key & mask]
            ):
                order[place], order[place - 1] = order[place - 1], key
                place -= 1
        for rank in range(len(order)):
            own[np.uint64(order[rank] & mask)] = values[rank]
    return paths

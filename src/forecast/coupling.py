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
_THINNING = 8


def couple(fans: Sequence[Fan], rng: np.random.Generator) -> list[np.ndarray]:
    """The paths (path, lead) of each fan. Fans without precedents keep their own."""
    paths = [fan.paths for fan in fans]
    members = {index: fan.precedents for index, fan in enumerate(fans) if fan.precedents is not None}
    groups = [members] if members else []
    if len(members) > 1 and np.isfinite(_shared(list(members.values()))[1]).sum() < _MIN_SHARED:
        groups = [{index: precedents} for index, precedents in members.items()]
    for group in groups:
        for index, errors in zip(group, _templates(list(group.values()), len(paths[0]), rng), strict=True):
            paths[index] = in_rank_order(paths[index].T, errors)
    return paths


def nearest(distance: np.ndarray, count: int) -> np.ndarray:
    """The rows, in rising order, with the `count` smallest distances. There are fewer if too few are finite."""
    if len(distance) > 2 * _THINNING * count:
        # A thinned copy gives a limit that about twice as many rows pass, which spares partitioning them all.
        place = 2 * count // _THINNING
        rows = np.flatnonzero(distance <= np.partition(distance[::_THINNING], place)[place])
        if count <= len(rows) < len(distance):
            return rows[nearest(distance[rows], count)]
    if count < len(distance):
        limit = np.partition(distance, count - 1)[count - 1]
        if np.isfinite(limit):
            return np.flatnonzero(distance <= limit)[-count:]
    return np.flatnonzero(np.isfinite(distance))


def _shared(group: Sequence[Precedents]) -> tuple[int, np.ndarray]:
    """The first grid point that all series have, and the summed distances from there on."""
    first = max(member.first for member in group)
    length = max(0, min(member.first + len(member.distance) for member in group) - first)
    return first, reduce(np.add, (member.distance[first - member.first :][:length] for member in group))


def _templates(group: Sequence[Precedents], paths: int, rng: np.random.Generator) -> list[np.ndarray]:
    first, distance = _shared(group)
    candidates = first + rng.permutation(nearest(distance, round(_CHOICE * paths)))
    chosen = np.resize(candidates, paths)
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
    return _placed(sample, errors, keys, mask)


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
    paths = np.empty(keys.shape[::-1])
    for lead in range(len(keys)):
        order, exact = keys[lead], errors[lead]
        for rank in range(1, len(order)):
            # An insertion sort mends the few near ties that the keys could not tell apart.
            key, place = order[rank], rank
            while (
                place and (order[place - 1] ^ key) & ~mask == 0 and exact[order[place - 1] & mask] > exact[key & mask]
            ):
                order[place], order[place - 1] = order[place - 1], key
                place -= 1
        for rank in range(len(order)):
            paths[np.uint64(order[rank] & mask), lead] = sample[lead, rank]
    return paths

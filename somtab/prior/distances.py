"""Distances in the l_p norm, whose powers are the prior's largest cost. Points are shaped [dimensions, count]."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.lib.introspect import opt_func_info

from somtab.prior.arrays import Floats, Integers, blocks

# Added to every gap. Ties are common after a tree or a ReLU, and the logarithm of 0 is slow.
_LEAST_GAP = 1e-9
# A float32's bits, read as an integer, are a straight line through each octave of its log2, at most this far below it.
_OCTAVE_ERROR = 0.0862
_BITS_OF_ONE = 127 << 23
# Fewer gaps than this do not repay a second pass.
_SCREEN_FROM = 20_000


def power_distances(x: Floats, centres: Floats, p: float) -> Floats:
    """The p-th power of the l_p distance from each centre to each row: [centres, rows]."""
    return _summed(_powers, x, centres, p)


def nearest_centre(x: Floats, centres: Floats, p: float) -> Integers:
    """For each row, the index of the nearest centre in l_p distance."""
    if len(x) == 1:  # In one dimension every p gives the same order.
        return first_minimum(np.abs(x - centres.T))
    if x.size * centres.shape[1] >= _SCREEN_FROM and not _has_vector_powers():
        return screened_nearest_centre(x, centres, p)
    return first_minimum(power_distances(x, centres, p))


def screened_nearest_centre(x: Floats, centres: Floats, p: float) -> Integers:
    """The same answer, with exact powers only for the centres that rough ones cannot rule out."""
    widest = float(np.abs(x).max()) + float(np.abs(centres).max()) + 1
    if not (p * math.log2(_LEAST_GAP) > -125 and p * math.log2(widest) + math.log2(len(x)) < 125):
        return first_minimum(power_distances(x, centres, p))  # Rough powers hold for normal numbers only.
    distances = _summed(_rough_powers, x, centres, p)
    possible = distances <= np.minimum.reduce(distances) * 2 ** (_OCTAVE_ERROR * (1 + p) + 0.002)
    contested = np.add.reduce(possible, dtype=np.int32) > 1
    which, rows = np.divmod(np.flatnonzero(possible & contested), x.shape[1])
    distances[~possible] = np.inf
    for span in blocks(len(rows), len(x)):
        gaps = x.take(rows[span], axis=1) - centres.take(which[span], axis=1)
        distances[which[span], rows[span]] = np.add.reduce(_powers(gaps, p))
    return first_minimum(distances)


def first_minimum(values: Floats) -> Integers:
    """`values.argmin(axis=0)` without the transposed copy that it makes."""
    count = len(values)
    countdown = np.arange(count - 1, -1, -1, dtype=np.min_scalar_type(count))
    hits = (values == np.minimum.reduce(values)).view(np.uint8)
    return count - 1 - np.maximum.reduce(hits * countdown[:, None])


def _summed(powers: Callable[[Floats, float], Floats], x: Floats, centres: Floats, p: float) -> Floats:
    dimensions, rows = x.shape
    distances = np.empty((centres.shape[1], rows), np.float32)
    for span in blocks(rows, min(dimensions, 64)):
        part = x[:, None, span]
        for group in blocks(len(distances), part.size):
            np.add.reduce(powers(part - centres[:, group, None], p), out=distances[group, span])
    return distances


def _powers(gaps: Floats, p: float) -> Floats:
    """|gaps|^p, in place."""
    np.abs(gaps, out=gaps)
    gaps += _LEAST_GAP
    np.log2(gaps, out=gaps)
    gaps *= p
    return np.exp2(gaps, out=gaps)


def _rough_powers(gaps: Floats, p: float) -> Floats:
    """|gaps|^p times 2^e, where e is between -p and 1 times `_OCTAVE_ERROR`. `gaps` is overwritten."""
    np.abs(gaps, out=gaps)
    gaps += _LEAST_GAP
    logarithms = gaps.view(np.int32).astype(np.float32)
    logarithms *= p
    logarithms += _BITS_OF_ONE * (1 - p)
    np.copyto(gaps.view(np.int32), logarithms, casting="unsafe")
    return gaps


@cache
def _has_vector_powers() -> bool:
    """NumPy vectorises log2 and exp2 only with AVX-512."""
    kernels = opt_func_info("^exp2$", "float32").get("exp2", {})
    return any(not kernel["current"].startswith("baseline") for kernel in kernels.values())

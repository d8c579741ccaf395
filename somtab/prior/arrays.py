"""Array kernels that the whole prior shares.

Latent states are float32 and shaped [dimensions, rows]: a dimension is then one contiguous run, so statistics over
rows and operations on one dimension are vectorised however few dimensions there are.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float32]
Integers = NDArray[np.integer]

# Elements in a temporary that is written and read again, chosen to stay in a core's L2 cache.
BLOCK = 1 << 16
# Keeps divisors and the arguments of logarithms off zero, where NumPy's fast kernels fall back to slow ones.
TINY = 1e-30
# A spread below this share of the mean is float32 rounding, not variation.
_ROUNDING = 1e-5


def blocks(length: int, item_size: int) -> Iterable[slice]:
    """Cut `length` items of `item_size` elements each into runs of about `BLOCK` elements."""
    step = max(1, BLOCK // item_size)
    if length <= step:
        return (slice(None),)
    return (slice(start, start + step) for start in range(0, length, step))


def standardise(x: Floats) -> Floats:
    """Give each dimension mean 0 and variance 1 over the rows. A constant one becomes exactly 0."""
    rows = x.shape[-1]
    mean = np.add.reduce(x, axis=-1, keepdims=True) / rows
    centred = x - mean
    spread = np.sqrt(np.vecdot(centred, centred)[..., None] / rows)
    centred *= (spread > _ROUNDING * np.abs(mean) + 1e-15) / (spread + TINY)
    return centred


def unit_rows(matrix: Floats) -> Floats:
    """Scale each row of a matrix to unit length, in place."""
    matrix /= np.sqrt(np.vecdot(matrix, matrix)[..., None]) + TINY
    return matrix


def relative_exp(logits: Floats) -> Floats:
    """Turn logits [options, rows] into weights whose largest in each row is 1, in place."""
    logits -= np.maximum.reduce(logits)
    # The floor keeps denormal numbers, which are many times slower, out of later products.
    return np.exp(np.maximum(logits, -30.0, out=logits), out=logits)


def count_exceeded(values: Floats, thresholds: Floats) -> Integers:
    """For each value, how many of the thresholds lie below it."""
    exceeded = (values > thresholds[:, None]).view(np.uint8)
    return np.add.reduce(exceeded, dtype=np.min_scalar_type(len(thresholds)))

"""Random draws, and the task-level distributions that correlate them (Appendix B.1)."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from somtab.config.base import Mixture
from somtab.config.prior import PriorConfig
from somtab.config.prior.values import RelativeWeights
from somtab.prior.arrays import Floats, Integers

Bounds = tuple[float, float]
IntegerBounds = tuple[int, int]

# The size from which the fixed cost of a dozen array operations pays.
_BOX_MULLER_FROM = 2000


def random_stream(key: Sequence[int]) -> np.random.Generator:
    """The generator of one key. Different keys give unrelated streams."""
    # NumPy pads a seed with zeros and splits large numbers into words, so (1,), (1, 0) and (1 + 2**32,), (1, 1)
    # would collide. The key's text has no such twins.
    text = ",".join(str(int(part)) for part in key)
    return np.random.Generator(np.random.SFC64(int.from_bytes(text.encode(), "little")))


class Draws:
    """The source of randomness of one attempt at a task, with the recipe's settings at hand.

    A setting that a task draws once follows its stated distribution. One that it draws again and again, for each node
    or feature, is given a `name`: all draws under one name share a distribution of the task's own.
    """

    def __init__(self, config: PriorConfig, rng: np.random.Generator) -> None:
        self.config = config
        self.rng = rng
        self._betas: dict[str, Bounds] = {}
        self._choices: dict[str, tuple[list[str], list[float]]] = {}

    def chance(self, probability: float) -> bool:
        """True with the given probability."""
        return self.rng.random() < probability

    def sometimes(self, probability: float) -> bool:
        """As `chance`, for an option: at 0 it draws nothing, so that the tasks of recipes without it stay the same."""
        return probability > 0 and self.chance(probability)

    def uniform(self, bounds: Bounds, name: str | None = None) -> float:
        """A number on a linear scale."""
        return bounds[0] + (bounds[1] - bounds[0]) * self._position(name)

    def log_uniform(self, bounds: Bounds, name: str | None = None) -> float:
        """A number on a logarithmic scale."""
        return bounds[0] * (bounds[1] / bounds[0]) ** self._position(name)

    def integer(self, bounds: IntegerBounds, name: str | None = None) -> int:
        """An integer on a linear scale, both ends included."""
        return min(int(self.uniform((bounds[0], bounds[1] + 1), name)), bounds[1])

    def log_integer(self, bounds: IntegerBounds, name: str | None = None) -> int:
        """An integer on a logarithmic scale, both ends included."""
        return min(int(self.log_uniform((bounds[0], bounds[1] + 1), name)), bounds[1])

    def choice(self, mixture: Mixture | RelativeWeights | dict[str, float]) -> str:
        """One component of a mixture. One of weight 0 is never drawn."""
        weights = mixture if isinstance(mixture, dict) else mixture.weights()
        return self._pick(list(weights), list(accumulate(weights.values())))

    def shared_choice(self, options: RelativeWeights, name: str, among: Sequence[str] | None = None) -> str:
        """One of the options, by weights that the task has multiplied by its own log-normal noise."""
        if name not in self._choices:
            weights = options.weights()
            names = list(weights if among is None else among)
            spread = self.uniform(self.config.correlation.choice_spread)
            noise = self.rng.lognormal(0, spread, len(names)).tolist()
            self._choices[name] = names, list(accumulate(weights[n] * f for n, f in zip(names, noise, strict=True)))
        return self._pick(*self._choices[name])

    def normal(self, *shape: int) -> Floats:
        """Standard Gaussian values."""
        count = math.prod(shape)
        if count < _BOX_MULLER_FROM:
            return self.rng.standard_normal(shape, dtype=np.float32)
        return _box_muller(self.rng, count).reshape(shape)

    def unit(self, *shape: int) -> Floats:
        """Values uniform on [0, 1)."""
        return self.rng.random(shape, dtype=np.float32)

    def indices(self, size: int, count: int) -> Integers:
        """`count` indices below `size`, with replacement."""
        return (self.rng.random(count) * size).astype(np.intp)

    def subset(self, size: int, count: int) -> Integers:
        """`count` different indices below `size`, or all of them if there are fewer, in random order."""
        if size <= 256:  # `choice` has the better complexity and the higher fixed cost.
            return self.rng.permutation(size)[:count]
        return self.rng.choice(size, min(count, size), replace=False)

    def _position(self, name: str | None) -> float:
        """A point of [0, 1]: uniform, or from the name's Beta(st, s(1 - t))."""
        if name is None:
            return self.rng.random()
        if name not in self._betas:
            mean, concentration = self.rng.random(), self.log_uniform(self.config.correlation.concentration)
            self._betas[name] = max(concentration * mean, 1e-12), concentration * (1 - mean)
        return self.rng.beta(*self._betas[name])

    def _pick(self, names: list[str], totals: list[float]) -> str:
        return names[bisect_right(totals, self.rng.random() * totals[-1])]


def _box_muller(rng: np.random.Generator, count: int) -> Floats:
    """Gaussian values from whole-array operations, where NumPy's own sampler makes one at a time."""
    values = rng.bit_generator.random_raw((count + 1) // 2).view(np.int32).astype(np.float32).reshape(2, -1)
    radii = np.sqrt(-2 * np.log((np.abs(values[0]) + 0.5) * 2.0**-31))
    angles = values[1] * (math.pi * 2.0**-31)
    np.cos(angles, out=values[0])
    np.sin(angles, out=values[1])
    values *= radii
    return values.reshape(-1)[:count]

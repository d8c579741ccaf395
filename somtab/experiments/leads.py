"""How far one model is ahead of another, and whether that is more than noise."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit


@dataclass(frozen=True)
class Lead:
    """A mean gap in a score, positive where the first of two models is the better one."""

    mean: float
    margin: float | None
    """Half the width of the 95% interval. A single measurement gives none."""

    @property
    def sign(self) -> int:
        """1 if it is ahead beyond the margin, -1 if it is behind beyond it, and 0 if the runs cannot tell."""
        return 0 if self.margin is None or abs(self.mean) <= self.margin else int(np.sign(self.mean))

    def __str__(self) -> str:
        return f"{self.mean:+.3f}" + ("" if self.margin is None else f" ± {self.margin:.3f}")


def estimate_lead(gaps: NDArray[np.float64]) -> Lead:
    """The mean of gaps [seeds, tables], with an interval that takes both the seeds and the tables as random.

    The variance comes from a two-way analysis of variance, and the degrees of freedom from Satterthwaite's formula.
    """
    (seeds, tables), mean = gaps.shape, float(gaps.mean())
    if seeds == 1:
        return Lead(mean, None)
    by_seed, by_table = gaps.mean(axis=1), gaps.mean(axis=0)
    of_seeds, of_tables = by_seed.var(ddof=1) / seeds, 0.0
    if tables > 1:  # What varies with seed and table together is in both spreads, and must count once.
        joint = ((gaps - by_seed[:, None] - by_table + mean) ** 2).sum() / ((seeds - 1) * (tables - 1))
        of_tables = max(0.0, (by_table.var(ddof=1) - joint / seeds) / tables)
    if not (variance := of_seeds + of_tables):
        return Lead(mean, 0.0)
    freedom = variance**2 / (of_seeds**2 / (seeds - 1) + of_tables**2 / max(1, tables - 1))
    return Lead(mean, float(stdtrit(freedom, 0.975) * math.sqrt(variance)))

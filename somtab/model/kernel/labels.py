"""A context's labels in the forms that the process and the tuner take, for classes and for numbers."""

from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn import functional

from somtab.model import quantiles

_BINS = 4


class Labels(NamedTuple):
    """Regression targets, centred and with a total variance of 1, and the classes that go with them."""

    one_hot_BTC: Tensor
    """Numbers count as the classes of their quartiles."""
    targets_BTC: Tensor
    """The one-hot labels; or for numbers their z-score and the normal score of their rank."""
    rates_B1C: Tensor
    spread_B11: Tensor
    outputs_B11: Tensor
    """The targets' columns are correlated. This is how many independent outputs they are worth."""

    @classmethod
    def of(cls, y_BT: Tensor, dtype: torch.dtype) -> Self:
        """Integers are classes, and C is the largest class count in the batch. Floats are numbers."""
        numeric = y_BT.is_floating_point()
        classes_BT = quantiles.rank_bins(y_BT, _BINS) if numeric else y_BT
        one_hot_BTC = functional.one_hot(classes_BT, _BINS if numeric else max(int(y_BT.max()) + 1, 2)).to(dtype)
        rates_B1C = one_hot_BTC.mean(1, keepdim=True)
        spread_B11 = (rates_B1C * (1 - rates_B1C)).sum(2, keepdim=True).clamp_min(1e-6).sqrt()
        if numeric:
            scales = (y_BT, normal_scores(y_BT))
            targets_BTC = torch.stack([quantiles.Units.of(scale).scores(scale) for scale in scales], 2) / 2**0.5
            return cls(one_hot_BTC, targets_BTC, rates_B1C, spread_B11, torch.ones_like(spread_B11))
        squares_B11, cubes_B11 = (rates_B1C.pow(power).sum(2, keepdim=True) for power in (2, 3))
        outputs_B11 = spread_B11**4 / (squares_B11 - 2 * cubes_B11 + squares_B11**2).clamp_min(1e-9)
        targets_BTC = (one_hot_BTC - rates_B1C) / spread_B11
        return cls(one_hot_BTC, targets_BTC, rates_B1C, spread_B11, outputs_B11.clamp(1, rates_B1C.shape[2]))

    def shares(self, targets_BNC: Tensor) -> Tensor:
        """Estimates of the classes' targets, as estimates of the one-hot label."""
        return targets_BNC * self.spread_B11 + self.rates_B1C


def normal_scores(y_BT: Tensor) -> Tensor:
    """Where each value would lie if its rank were that of a standard normal draw."""
    return torch.special.ndtri(quantiles.mid_ranks(y_BT.sort(1).values, y_BT))


def spaced(rows: int, count: int, device: torch.device) -> Tensor:
    """At most `count` evenly spaced row numbers. Rows are sorted by label, so they are a stratified sample."""
    count = min(rows, count)
    return torch.arange(count, device=device) * rows // count

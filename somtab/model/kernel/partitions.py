"""Partitions of the rows that no tree has cut: by the levels of one or two categories, and by stretches of a column.

The stretches of all lengths add up to a rough curve for each column. P counts the partitions.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn import functional

PRIME = 2**31 - 1
_MOST_CATEGORIES, _LEVEL_EVIDENCE = 10, 3.0
_MOST_CURVES, _SCREENING_BINS = 16, 8
_STRETCHES = {2: 0.35, 5: 0.35, 13: 0.2, 37: 0.1}
"""Into how many stretches a column is cut, and the share of its curve's variance that each cut has."""
_GRADES = 32
"""Targets are rounded to this many steps of their standard deviation, so that their sums are exact."""


class _Cuts(NamedTuple):
    columns_P2: Tensor
    """A single column stands twice."""
    lengths_P: Tensor
    """The places that fall together."""
    shares_P: Tensor
    """Of the prior's variance."""

    def keys(self, places_MN: Tensor) -> Tensor:
        first_PN, second_PN = (places_MN[columns_P] // self.lengths_P.unsqueeze(1) for columns_P in self.columns_P2.T)
        return first_PN * PRIME + second_PN


class Partitions(NamedTuple):
    """The leaves of all partitions, numbered one after another."""

    cuts: _Cuts
    known_PT: Tensor
    """The context's keys, sorted. A leaf's number is its key's first place here, counted over distinct keys."""
    leaf_PT: Tensor
    size: int
    """The leaves, and a last one for all keys that the context lacks."""

    @classmethod
    def of(cls, places_MT: Tensor, targets_TC: Tensor, evidence_M: Tensor) -> Self:
        """`evidence` says which columns are categories."""
        cuts = _Cuts(*map(torch.cat, zip(_levels(evidence_M), _stretches(places_MT, targets_TC), strict=True)))
        known_PT = cuts.keys(places_MT).sort(1).values
        new_PT = functional.pad(known_PT.diff(dim=1) > 0, (1, 0), value=True)
        return cls(cuts, known_PT, new_PT.flatten().cumsum(0).view_as(new_PT) - 1, int(new_PT.sum()) + 1)

    def leaves(self, places_MN: Tensor) -> Tensor:
        """Return [P, N]."""
        keys_PN = self.cuts.keys(places_MN)
        found_PN = torch.searchsorted(self.known_PT, keys_PN).clamp(max=self.known_PT.shape[1] - 1)
        return torch.where(
            self.known_PT.gather(1, found_PN) == keys_PN, self.leaf_PT.gather(1, found_PN), self.size - 1
        )

    def shares(self) -> Tensor:
        """Return [L]: each leaf's share of the prior's variance."""
        shares_L = self.cuts.shares_P.new_ones(self.size)
        shares_L[self.leaf_PT] = self.cuts.shares_P.unsqueeze(1)
        return shares_L


def most_partitions(features: int) -> int:
    """The largest P for so many columns."""
    categories = min(features, _MOST_CATEGORIES)
    return categories * (categories + 1) // 2 + min(features, _MOST_CURVES) * len(_STRETCHES)


def _levels(evidence_M: Tensor) -> _Cuts:
    best_E = evidence_M.argsort(descending=True, stable=True)[:_MOST_CATEGORIES]
    columns_E = best_E[evidence_M[best_E] > _LEVEL_EVIDENCE].sort().values
    columns_P2 = columns_E[torch.triu_indices(len(columns_E), len(columns_E), device=columns_E.device).T]
    single_P = columns_P2[:, 0] == columns_P2[:, 1]
    shares_P = torch.where(single_P, 0.3 / single_P.sum().clamp_min(3), 0.7 / (~single_P).sum().clamp_min(6))
    return _Cuts(columns_P2, torch.ones_like(columns_P2[:, 0]), shares_P)


def _stretches(places_MT: Tensor, targets_TC: Tensor) -> _Cuts:
    """The columns that say most alone, by the excess of a chi-square, get curves. Their variances sum to 1."""
    span = 2 * places_MT.shape[1] + 1
    centred_TC = targets_TC - targets_TC.mean(0)
    graded_TC = (_GRADES * centred_TC / (centred_TC.square().mean(0) + 1e-6).sqrt()).round()
    values_MTF = functional.pad(graded_TC, (1, 0), value=1).expand(len(places_MT), -1, -1)
    bins_MTF = (places_MT * _SCREENING_BINS // span).unsqueeze(2).expand_as(values_MTF)
    sums_MKF = graded_TC.new_zeros(len(places_MT), _SCREENING_BINS, values_MTF.shape[2])
    sums_MKF.scatter_add_(1, bins_MTF, values_MTF)
    rows_MK = sums_MKF[..., 0]
    chi_square_M = ((sums_MKF[..., 1:] / _GRADES).square().mean(2) / rows_MK.clamp_min(1)).sum(1)
    strength_M = ((chi_square_M - (rows_MK > 0).sum(1) + 1).relu() + 1).sqrt()

    columns_E = strength_M.argsort(descending=True, stable=True)[:_MOST_CURVES]
    lengths_S = columns_E.new_tensor([-(-span // count) for count in _STRETCHES])
    shares_SE = strength_M.new_tensor(list(_STRETCHES.values())).outer(strength_M[columns_E])
    columns_P2 = columns_E.repeat(len(_STRETCHES)).unsqueeze(1).expand(-1, 2)
    return _Cuts(columns_P2, lengths_S.repeat_interleave(len(columns_E)), shares_SE.flatten() / shares_SE.sum())

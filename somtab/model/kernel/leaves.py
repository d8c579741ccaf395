"""A process whose kernel counts the leaves that two rows share. Nothing here has a parameter.

A leaf is a cell of some partition of the rows: a node of a small random tree, a level of a category, a pair of
levels, or a stretch of a column. Each leaf has an effect with a normal prior, and a row's estimate is the sum over its
leaves. Classes get a true logistic likelihood. The solve works on the effects, so its cost is linear in the rows.

Trees are cut where the process still errs, so they have seen the labels, and no closed form leaves a row out. The rows
are therefore dealt into folds. Each fold is estimated by a process that never saw it, and a query by all of them.

Everything works on one task, in whole numbers as far as it can, and in an order of rows and columns that follows from
their content. So neither rounding nor the order given decides a cut. G counts the folds, and S the priors.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from somtab.model.kernel.effects import Cells, Likelihood, fit_effects, sum_effects
from somtab.model.kernel.partitions import PRIME, Partitions, most_partitions
from somtab.model.kernel.trees import RANKS, Trees, grow

FOLDS = 4
TREES = 4
"""Trees that each fold gains in a round."""
_SIZES, _DECAYS = (0.3, 1.2, 5.0, 20.0), (0.5, 1.0)
"""The priors: every total variance of the effects, with every factor on it from one depth to the next."""
_GROWING = 1
"""The prior under which the trees are grown."""
_GROWING_STEPS, _FINAL_STEPS = 1, 14
_MOST_DEPTH = 8


@dataclass(frozen=True)
class Leaves:
    """The fitted processes of all folds."""

    columns_M: Tensor
    rows: int
    partitions: Partitions
    trees: Trees
    starts_VD: Tensor
    """For each of the V trees and each depth that has effects, the number of its first leaf."""
    effects_LC: Tensor
    """Averaged over the priors, and divided by the folds."""
    likelihood: Likelihood

    def scores(self, places_MQ: Tensor) -> Tensor:
        """Return [Q, C]: logits, or estimates of the numeric targets. `places` is what `Basis.places` gives."""
        places_MQ = places_MQ[self.columns_M]
        nodes_VQ = self.trees.nodes(_ranks(places_MQ, self.rows))
        leaves_PQ = torch.cat(
            [self.partitions.leaves(places_MQ), _tree_leaves(nodes_VQ, self.starts_VD, self.trees.depth)]
        )
        return self.likelihood.spelt_out(self.likelihood.start_C + sum_effects(leaves_PQ.T, self.effects_LC))


@torch.no_grad()
def fit_leaves(
    places_MT: Tensor, y_T: Tensor, targets_TC: Tensor, evidence_M: Tensor, rounds: int
) -> tuple[Leaves, Tensor]:
    """Return the processes, and each row's scores [T, C] from the one that never saw it.

    `y` is sorted. `targets` are one-hot labels or standardised numbers. `evidence` says which columns are categories.
    """
    rows, device = len(y_T), y_T.device
    columns_M, order_T = _own_order(places_MT)
    places_MT, y_T = places_MT[columns_M][:, order_T], y_T[order_T]
    targets_TC = targets_TC[order_T]
    likelihood = Likelihood.of(targets_TC, numeric=y_T.is_floating_point())
    held_GT = _folds(y_T) == torch.arange(FOLDS, device=device).unsqueeze(1)
    ranks_MT, partitions = _ranks(places_MT, rows), Partitions.of(places_MT, targets_TC, evidence_M[columns_M])
    depth = min(max(round(math.log2(rows / 6)), 2), _MOST_DEPTH)
    level_variances_LS, node_variances_LS = _variances(partitions, depth, rounds, targets_TC)

    # Every fold has its own copy of the partitions' leaves. Its trees' leaves follow, a round at a time.
    firsts_G1 = torch.arange(FOLDS, device=device).unsqueeze(1)
    cells = Cells.of(partitions.leaves(places_MT).expand(FOLDS, -1, -1), partitions.size)
    variances_LS, starts_VD, grown = level_variances_LS, [], []
    effects_GL1C = targets_TC.new_zeros(FOLDS, partitions.size, 1, likelihood.outputs)
    scores_GT1C = likelihood.start_C.expand(FOLDS, rows, 1, -1)
    weights_GT = (~held_GT).to(targets_TC.dtype)
    generator, first_VD = torch.Generator().manual_seed(0), _first_leaves(depth, device)
    for _ in range(rounds):
        errors_GTC = likelihood.errors(scores_GT1C).squeeze(2)
        trees, nodes_GVT = grow(ranks_MT, errors_GTC, ~held_GT, TREES, depth, generator)
        grown.append(trees)
        starts_VD.append(first_VD + len(variances_LS))
        cells = cells.joined(Cells.of(_tree_leaves(nodes_GVT, first_VD, depth), len(node_variances_LS)))
        variances_LS = torch.cat([variances_LS, node_variances_LS])
        effects_GL1C = functional.pad(effects_GL1C, (0, 0, 0, 0, 0, len(node_variances_LS)))
        prior_L1 = variances_LS[:, _GROWING, None]
        effects_GL1C, scores_GT1C = fit_effects(cells, prior_L1, likelihood, weights_GT, effects_GL1C, _GROWING_STEPS)

    effects_GLSC = effects_GL1C.expand(-1, -1, variances_LS.shape[1], -1)
    effects_GLSC, scores_GTSC = fit_effects(cells, variances_LS, likelihood, weights_GT, effects_GLSC, _FINAL_STEPS)
    unseen_TSC = (scores_GTSC * held_GT[:, :, None, None]).sum(0)
    belief_S1 = (-8 * rows**0.5 * likelihood.loss(unseen_TSC)).softmax(0).unsqueeze(1)
    effects_GLC = (effects_GLSC * belief_S1).sum(2) / FOLDS

    # Queries share one copy of the partitions' leaves.
    effects_LC = torch.cat([effects_GLC[:, : partitions.size].sum(0), effects_GLC[:, partitions.size :].flatten(0, 1)])
    starts_GVD = torch.cat(starts_VD) + firsts_G1.unsqueeze(2) * (len(variances_LS) - partitions.size)
    leaves = Leaves(columns_M, rows, partitions, Trees.joined(grown), starts_GVD.flatten(0, 1), effects_LC, likelihood)
    return leaves, likelihood.spelt_out((unseen_TSC * belief_S1).sum(1))[order_T.argsort()]


def leaves_bytes(rows: int, features: int, rounds: int, classes: int) -> int:
    """The peak memory of `fit_leaves`: each row's leaves, listed both ways and twice, and the solve's vectors."""
    if not rounds:
        return 0
    partitions = 4 * TREES * rounds + most_partitions(features)
    groups = TREES * rounds * min(rows // 3, 2 ** (_MOST_DEPTH + 1))
    return 4 * FOLDS * (4 * rows * partitions + 8 * (rows + groups) * len(_SIZES) * len(_DECAYS) * classes // 2)


def _depths(depth: int) -> list[int]:
    """The depths whose nodes have effects."""
    return sorted({1, 2, (depth + 2) // 2, depth})


def _first_leaves(depth: int, device: torch.device) -> Tensor:
    """[TREES, D]: where each tree's nodes of each depth begin, among the leaves of one round."""
    sizes_VD = (2 ** torch.tensor(_depths(depth), device=device)).repeat(TREES)
    return (sizes_VD.cumsum(0) - sizes_VD).view(TREES, -1)


def _tree_leaves(nodes_VN: Tensor, starts_VD: Tensor, depth: int) -> Tensor:
    """[..., V x D, N]: each row's leaves, from its deepest node in each tree."""
    shifts_D1 = depth - nodes_VN.new_tensor(_depths(depth)).unsqueeze(1)
    return ((nodes_VN.unsqueeze(-2) >> shifts_D1) + starts_VD.unsqueeze(2)).flatten(-3, -2)


def _variances(partitions: Partitions, depth: int, rounds: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """The prior variances [L, S] of the partitions' leaves, and of one round's trees' leaves."""
    sizes_S, decays_S = torch.cartesian_prod(like.new_tensor(_DECAYS), like.new_tensor(_SIZES)).T.flip(0)
    depths_D = torch.tensor(_depths(depth), device=like.device)
    shares_DS = decays_S ** depths_D.unsqueeze(1)
    nodes_LS = (shares_DS / shares_DS.sum(0) / (TREES * rounds)).repeat_interleave(2**depths_D, 0).repeat(TREES, 1)

    return partitions.shares().to(like).unsqueeze(1) * sizes_S, nodes_LS * sizes_S


def _ranks(places_MN: Tensor, rows: int) -> Tensor:
    return (places_MN * RANKS // (2 * rows + 1)).to(torch.int16)


def _folds(y_T: Tensor) -> Tensor:
    """Deal each class's rows in turn, or numbers in the order of their size."""
    sorted_T, order_T = y_T.sort(stable=True)
    turn_T = torch.arange(len(y_T), device=y_T.device)
    if not y_T.is_floating_point():
        turn_T = turn_T - torch.searchsorted(sorted_T, sorted_T)
    return torch.empty_like(turn_T).scatter_(0, order_T, turn_T % FOLDS)


def _own_order(places_MT: Tensor) -> tuple[Tensor, Tensor]:
    """The columns that vary and all rows, each sorted by a hash that ignores the order of the other."""
    varies_M = places_MT.amin(1) < places_MT.amax(1)
    varies_M[0] |= ~varies_M.any()
    columns_M = varies_M.nonzero().squeeze(1)
    places_MT = places_MT[columns_M]
    keys_M = _hash(places_MT + _hash(places_MT).sum(0)).sum(1)
    return columns_M[keys_M.argsort(stable=True)], _hash(places_MT + keys_M.unsqueeze(1)).sum(0).argsort(stable=True)


def _hash(values: Tensor) -> Tensor:
    values = (values % PRIME * 48271 + 11) % PRIME
    return (values * values + values) % PRIME

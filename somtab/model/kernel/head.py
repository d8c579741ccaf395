"""The kernel head as the network sees it: remember a context, weigh queries against it, and give logits."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from somtab.config.model import KernelConfig, ModelConfig
from somtab.model.kernel import basis
from somtab.model.kernel.basis import Basis
from somtab.model.kernel.process import Kernel, Labels, covariance, solve
from somtab.model.kernel.readout import Readout
from somtab.model.kernel.tuner import Tuner
from somtab.model.layers import Linear
from somtab.model.matmul import per_query


@dataclass(frozen=True)
class KernelMemory:
    """What queries need of a context. Its rows are in an order of their own: see `_content_order`."""

    basis: Basis
    kernel: Kernel
    context_BTF: Tensor
    labels: Labels
    coefficients_BTC: Tensor
    record: tuple[Tensor, Tensor]


@dataclass(frozen=True)
class Evidence:
    """What a context says of some queries."""

    memory: KernelMemory
    shares_BQC: Tensor
    """The process's estimate of the one-hot label."""
    votes_BQCV: Tensor
    embedding_BQD: Tensor
    """The shares, as a term of the reader's input."""


class KernelHead(nn.Module):
    """Class evidence from a Gaussian process whose kernel the network chooses for each task."""

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        self.config: KernelConfig = config.kernel
        self.max_classes = config.max_classes
        self.tuner = Tuner(self.config.width, self.config.revisions)
        self.readout = Readout(self.config.width, config.row_width)
        self.embedding = Linear(config.max_classes, config.row_width, bias=False)

    def remember(self, X_BTM: Tensor, y_BT: Tensor, n_features_B: Tensor | None) -> tuple[KernelMemory, Tensor]:
        """Return the memory of a context, and its rows' embedded class shares [B, T, D], each without its own label."""
        with torch.autocast(X_BTM.device.type, enabled=False):
            if n_features_B is not None:
                padded_BM = torch.arange(X_BTM.shape[2], device=X_BTM.device) >= n_features_B.unsqueeze(1)
                X_BTM = X_BTM.masked_fill(padded_BM.unsqueeze(1), 0)
            order_BT = _content_order(X_BTM, y_BT)
            columns, cells_BTMP = Basis.fit(X_BTM.take_along_dim(order_BT.unsqueeze(2), 1))
            y_BT = y_BT.take_along_dim(order_BT, 1)
            labels = Labels.of(y_BT, X_BTM.dtype)

            rows = y_BT.shape[1]
            some = torch.arange(count := min(rows, self.config.tuning_rows), device=y_BT.device) * rows // count
            sample_BTMP = cells_BTMP[:, some]
            sample_BTMP = sample_BTMP - sample_BTMP.mean(1, keepdim=True)
            kernel, task_BH = self.tuner(
                sample_BTMP, columns.describe(sample_BTMP), Labels.of(y_BT[:, some], X_BTM.dtype)
            )

            context_BTF = cells_BTMP.flatten(2) * kernel.gains_B1F
            coefficients_BTC, left_out_BTC = self._solve_in_blocks(context_BTF, labels, kernel)
            record = self.readout.track_record(left_out_BTC, labels, task_BH)
            memory = KernelMemory(columns, kernel, context_BTF, labels, coefficients_BTC, record)
            return memory, self._embed(left_out_BTC.take_along_dim(order_BT.argsort(1).unsqueeze(2), 1))

    def weigh(self, memory: KernelMemory, X_BQM: Tensor) -> Evidence:
        """What the context says of each query, taken on its own."""
        with torch.autocast(X_BQM.device.type, enabled=False):
            kernel, labels = memory.kernel, memory.labels
            X_BQM = X_BQM.masked_fill(memory.basis.scale_B1M == 0, 0)  # padding may hold anything
            queries_BQF = memory.basis.expand(X_BQM).flatten(2) * kernel.gains_B1F
            terms = covariance(queries_BQF, memory.context_BTF, kernel.amplitudes_B4, per_query)
            shares_BQC = per_query(terms.total_BNT, memory.coefficients_BTC) * labels.spread_B11 + labels.rates_B1C
            votes_BQCV = self.readout.votes(terms.distance_BNT, kernel.reach_B11, labels)
            return Evidence(memory, shares_BQC, votes_BQCV, self._embed(shares_BQC))

    def logits(self, evidence: Evidence, rows_BQD: Tensor) -> Tensor:
        """The head's term of the logits, for all of `max_classes`."""
        with torch.autocast(rows_BQD.device.type, enabled=False):
            record, labels = evidence.memory.record, evidence.memory.labels
            return self._all_classes(self.readout(evidence.shares_BQC, evidence.votes_BQCV, record, labels, rows_BQD))

    def context_bytes(self, rows: int, features: int) -> int:
        """The context in the basis, a few copies of it on the way, and the square matrices of one block."""
        square = max(8 * min(rows, self.config.block_rows) ** 2, 11 * min(rows, self.config.tuning_rows) ** 2)
        return 4 * (4 * rows * features * basis.SIZE + square)

    def _solve_in_blocks(self, context_BTF: Tensor, labels: Labels, kernel: Kernel) -> tuple[Tensor, Tensor]:
        """A solve is cubic, so a long context is dealt into like blocks, and their predictions are averaged."""
        blocks = math.ceil(context_BTF.shape[1] / self.config.block_rows)
        coefficients_BTC, residuals_BTC = torch.empty_like(labels.targets_BTC), torch.empty_like(labels.targets_BTC)
        for block in range(blocks):
            own = (slice(None), slice(block, None, blocks))
            coefficients_BTC[own], residuals_BTC[own] = solve(
                context_BTF[own], labels.targets_BTC[own], kernel.amplitudes_B4
            )
        return coefficients_BTC / blocks, labels.one_hot_BTC - residuals_BTC * labels.spread_B11

    def _embed(self, shares_BNC: Tensor) -> Tensor:
        return self.embedding(self._all_classes(shares_BNC.detach()))

    def _all_classes(self, values_BNC: Tensor) -> Tensor:
        return functional.pad(values_BNC, (0, self.max_classes - values_BNC.shape[2]))


def _content_order(X_BTM: Tensor, y_BT: Tensor) -> Tensor:
    """Sort by class, then along a fixed direction.

    Every k-th row is then a stratified sample, and neither the samples nor the rounding depend on the order given.
    """
    direction_M = torch.arange(1, X_BTM.shape[2] + 1, dtype=torch.float64, device=X_BTM.device).square().cos()
    order_BT = (X_BTM.double() * direction_M).sum(2).argsort(dim=1, stable=True)
    return order_BT.take_along_dim(y_BT.take_along_dim(order_BT, 1).argsort(dim=1, stable=True), 1)

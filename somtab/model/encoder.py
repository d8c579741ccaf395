"""From a table to row representations, in blocks.

The variable-level encoder is independent by column and the sample-level encoder by row. A panel of
columns is encoded and pooled into the rows before the next is begun, so the tokens of a whole
table never exist at once.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from somtab.config.model import ModelConfig
from somtab.model.attention import KeysValues
from somtab.model.blocking import block_length, join, run
from somtab.model.cells import CellEmbedding
from somtab.model.sample import Pool, SampleEncoder
from somtab.model.variable import ColumnMemory, VariableEncoder

PANEL = 2**25
"""Numbers in the cell tokens of one panel."""
NARROWEST_PANEL = 8


@dataclass(frozen=True)
class TableMemory:
    """What the encoder keeps of a context. Columns are in the order (feature, task)."""

    columns: ColumnMemory
    n_features_B: Tensor | None


class SetOrderEncoder(nn.Module):
    """Cell tokens, then the variable-level and the sample-level encoder."""

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        self.config = config
        self.cells = CellEmbedding(config)
        self.variable = VariableEncoder(config)
        self.sample = SampleEncoder(config)

    def forward(
        self, X_BNM: Tensor, y_BT: Tensor, n_features_B: Tensor | None, recompute: bool = False
    ) -> tuple[Tensor, TableMemory]:
        """Return the rows [B, N, D], of which the first T are the context, and its memory."""
        memories: list[ColumnMemory] = []

        def columns(inputs_GNF: Tensor) -> tuple[Tensor, ColumnMemory]:
            return self.variable(self._tokens(inputs_GNF), y_BT.shape[1])

        def encode(inputs_GNF: Tensor, _first: int) -> Tensor:
            cells_GNE, memory = run(recompute, columns, inputs_GNF)
            memories.append(memory)
            return cells_GNE

        rows_BND = self._rows(X_BNM, y_BT, n_features_B, encode, recompute)
        by_block = zip(*memories, strict=True)
        joined = [KeysValues(*map(join, zip(*parts, strict=True))) for parts in by_block]
        return rows_BND, TableMemory(joined, n_features_B)

    def recall(self, X_BQM: Tensor, memory: TableMemory) -> Tensor:
        """Return the rows [B, Q, D] of more queries of a context that was encoded before."""

        def encode(inputs_GQF: Tensor, first: int) -> Tensor:
            own = slice(first, first + len(inputs_GQF))
            columns = [KeysValues(keys[own], values[own]) for keys, values in memory.columns]
            return self.variable.recall(self._tokens(inputs_GQF), columns)

        no_labels_B0 = X_BQM.new_zeros(len(X_BQM), 0, dtype=torch.int64)
        return self._rows(X_BQM, no_labels_B0, memory.n_features_B, encode, recompute=False)

    def _tokens(self, inputs_GNF: Tensor) -> Tensor:
        return self.cells(inputs_GNF).to(self.sample.row_tokens.dtype)

    def _rows(
        self,
        X_BNM: Tensor,
        y_BT: Tensor,
        n_features_B: Tensor | None,
        encode: Callable[[Tensor, int], Tensor],
        recompute: bool,
    ) -> Tensor:
        """Run `encode(inputs, index of the first column)` over all columns, and pool the rows."""
        (tasks, rows, features), width, device = X_BNM.shape, self.config.width, X_BNM.device
        counts_B = y_BT.new_full((tasks,), features) if n_features_B is None else n_features_B
        probes_HKE = self.sample.probes()
        pool = self.sample.pool_row_tokens(probes_HKE)
        for panel in panels(tasks * rows, features, width):
            inputs_GNF = self.cells.inputs(X_BNM, y_BT, counts_B, panel)
            step = block_length(len(inputs_GNF), rows * width, device)
            starts = range(0, len(inputs_GNF), step)
            cells_MRE = join([encode(inputs_GNF[at : at + step], panel.start * tasks + at) for at in starts]).view(
                len(panel), tasks * rows, width
            )
            padded_MR = None if n_features_B is None else _padding(panel, n_features_B, rows)
            pool = pool.merge(self._pool(probes_HKE, cells_MRE, padded_MR, recompute))
            del cells_MRE
        # Mamba-2's input projection is the widest thing that a slot passes through.
        step = block_length(tasks * rows, 4 * self.config.row_width, device)
        rows_RD = join([run(recompute, self.sample, part) for part in pool.mean_RKHP.split(step)])
        return rows_RD.view(tasks, rows, -1).to(X_BNM.dtype)

    def _pool(self, probes_HKE: Tensor, cells_MRE: Tensor, padded_MR: Tensor | None, recompute: bool) -> Pool:
        features, rows, width = cells_MRE.shape
        widest = max(features, self.config.heads * self.config.sample_slots) * width
        step = block_length(rows, widest, cells_MRE.device)
        parts = cells_MRE.split(step, dim=1)
        masks = [None] * len(parts) if padded_MR is None else padded_MR.split(step, dim=1)
        pools = [
            run(recompute, self.sample.pool, probes_HKE, part_MRE, mask_MR)
            for part_MRE, mask_MR in zip(parts, masks, strict=True)
        ]
        return Pool(*map(join, zip(*pools, strict=True)))


def panels(rows: int, features: int, width: int) -> list[range]:
    """The groups of features that are encoded together."""
    step = max(PANEL // (rows * width), NARROWEST_PANEL)
    return [range(first, min(first + step, features)) for first in range(0, features, step)]


def _padding(panel: range, n_features_B: Tensor, rows: int) -> Tensor:
    feature_M = torch.arange(panel.start, panel.stop, device=n_features_B.device)
    padded_MB = feature_M.unsqueeze(1) >= n_features_B
    return padded_MB.unsqueeze(2).expand(-1, -1, rows).flatten(1)

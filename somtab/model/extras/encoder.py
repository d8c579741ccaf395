"""Encoders whose rows remember which column a value came from, and that know the context's length."""

import math

import torch
from torch import Tensor, nn

from somtab.config.model import ModelConfig
from somtab.model.extras.curves import Told
from somtab.model.extras.pairs import PairRead
from somtab.model.paper.context import Context
from somtab.model.paper.encoder import SetOrderEncoder
from somtab.model.paper.layers import Linear, Norm

CODE_SIZE = 32
"""So many columns have directions at right angles, and further ones have random directions."""
CODED_COLUMNS = 4 * CODE_SIZE
CODES = 2
USUAL_CONTEXT = 256


def log_size(context_GTF: Tensor) -> float:
    """The logarithm of the context's length, which a softmax's mean over the rows hides."""
    return math.log(context_GTF.shape[1] / USUAL_CONTEXT)


def live_columns(X_BNM: Tensor, n_features_B: Tensor | None) -> Tensor:
    """Return [B, M], which is false for padding."""
    tasks, _, features = X_BNM.shape
    column_BM = torch.arange(features, device=X_BNM.device).expand(tasks, -1)
    return column_BM < (features if n_features_B is None else n_features_B.unsqueeze(1))


class ColumnCodes(nn.Module):
    """Each column has a fixed direction, along which a row gets its cell's value, weighted as the cell's token says.

    Pooling forgets the columns. With the codes, two rows are alike when their values are, column by column.
    """

    directions: Tensor

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        self.norm, self.gate = Norm(config.width), Linear(config.width, 2 * CODES, gain=0.3)
        self.out = Linear(CODES * CODE_SIZE, config.row_width, bias=False)
        nn.init.orthogonal_(self.out.weight, gain=max(config.row_width / (CODES * CODE_SIZE), 1) ** 0.5)
        bases = torch.linalg.qr(torch.randn(CODED_COLUMNS // CODE_SIZE, CODE_SIZE, CODE_SIZE)).Q
        self.register_buffer("directions", bases.flatten(0, 1) * CODE_SIZE**0.5)

    def forward(self, cells_MBNE: Tensor, X_BNM: Tensor, live_BM: Tensor) -> Tensor:
        """Return a term [B, N, D] of the rows. Padding is not `live`."""
        column_M, live_MB11 = torch.arange(len(cells_MBNE), device=X_BNM.device), live_BM.T[..., None, None]
        log_weights_MBNF, shifts_MBNF = self.gate(self.norm(cells_MBNE)).chunk(2, dim=3)
        weights_MBNF = (2 * log_weights_MBNF.tanh()).exp() * live_MB11
        values_MBN1 = X_BNM.permute(2, 0, 1).unsqueeze(3).masked_fill(~live_MB11, 0).clamp(-4, 4)
        terms_MBNF = (weights_MBNF * values_MBN1 + shifts_MBNF * live_MB11) * weights_MBNF.square().sum(0).rsqrt()
        directions_MF = self.directions[column_M % CODED_COLUMNS]
        return self.out((terms_MBNF.flatten(1).T @ directions_MF).view(*X_BNM.shape[:2], -1)) / 2


class ExtendedEncoder(SetOrderEncoder):
    """The paper's encoders, with those of the extras that are on."""

    def __init__(self, config: ModelConfig) -> None:
        super().__init__(config)
        self.codes = ColumnCodes(config) if config.extras.column_codes else None
        self.pairs = PairRead(config) if config.extras.pairs else None
        sizes = config.width, config.row_width
        self.size_vectors = nn.ParameterList(torch.zeros(size) for size in sizes if config.extras.context_size)

    def forward(
        self,
        X_BNM: Tensor,
        classes_BT: Tensor,
        n_features_B: Tensor | None,
        context: Context,
        told: Told | None = None,
    ) -> Tensor:
        """Return the rows [B, N, D]."""
        (tasks, rows, features), live_BM = X_BNM.shape, live_columns(X_BNM, n_features_B)
        size = context.summarise(log_size, X_BNM)
        cells_GNE, terms = self.cells(X_BNM, classes_BT, n_features_B).flatten(0, 1), []
        if self.size_vectors:
            cells_GNE = cells_GNE + size * self.size_vectors[0]
            terms.append(size * self.size_vectors[1])
        if told is not None:
            cells_GNE = cells_GNE + told.cells_GNE
            terms.append(told.rows_BND)
        cells_GNE = self.variable(cells_GNE, context)
        if self.pairs is not None:
            of_cells_G1E, of_rows_BND = self.pairs(X_BNM, classes_BT, live_BM, context, told and told.chances_BNC)
            cells_GNE = cells_GNE + of_cells_G1E
            terms.append(of_rows_BND)
        if self.codes is not None:
            terms.append(self.codes(cells_GNE.view(features, tasks, rows, -1), X_BNM, live_BM))
        return sum(terms, self.pool(cells_GNE, X_BNM, n_features_B))

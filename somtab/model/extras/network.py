"""The paper's network with those of `model.extras` that are on."""

from torch import Tensor
from torch.nn import functional

from somtab.config.base import TaskKind
from somtab.config.model import ModelConfig
from somtab.model import quantiles
from somtab.model.extras.curves import CurveRead
from somtab.model.extras.encoder import ExtendedEncoder, live_columns
from somtab.model.extras.reader import SharpeningBlock, Votes
from somtab.model.paper.cells import pad_rows
from somtab.model.paper.context import Context
from somtab.model.paper.network import Given, SOMTab
from somtab.model.paper.reader import BLOCKS, MakeBlock, Reader


class WholeReader(Reader):
    """A reader that also returns the context rows, which the votes read."""

    def forward(self, rows_BND: Tensor, context: Context) -> Tensor:
        """Return all rows [B, N, D]."""
        for block in self.blocks:
            rows_BND = block(rows_BND, context)
        return rows_BND


class ExtendedNetwork(SOMTab):
    """Only the attention reader sharpens with `context_size`. Another kind of block learns the size from its rows."""

    def __init__(self, config: ModelConfig, task: TaskKind = "classification", block: MakeBlock | None = None) -> None:
        super().__init__(config, task, block)
        sharpens = config.extras.context_size and config.reader == "attention"
        self.encoder = ExtendedEncoder(config)
        self.reader = WholeReader(config, SharpeningBlock if sharpens else block or BLOCKS[config.reader])
        self.curves = CurveRead(config, task) if config.extras.curves else None
        self.votes = Votes(config, task) if config.extras.votes else None

    def represent(self, X_BNM: Tensor, task: Given) -> Tensor:
        """Return the queries [B, Q, D] after they have read the context."""
        return self._read(X_BNM, task)[0]

    def answer(self, X_BNM: Tensor, task: Given) -> Tensor:
        """Return the queries' logits or quantiles."""
        queries_BQD, terms = self._read(X_BNM, task)
        outputs_BQF = self.head(queries_BQD)
        for term_BQF in terms:
            outputs_BQF = outputs_BQF + functional.pad(term_BQF, (0, self.outputs - term_BQF.shape[2]))
        return outputs_BQF if task.units is None else quantiles.from_controls(outputs_BQF, task.units)

    def _read(self, X_BNM: Tensor, task: Given) -> tuple[Tensor, list[Tensor]]:
        """Return the queries, and the terms that the extras add to the head's outputs."""
        context, is_regression, terms = task.context, task.units is not None, []
        classes_BT, embedded_BTD = self.embed_labels(task.y_BT)
        given = X_BNM, classes_BT, task.n_features_B, context
        if self.curves is None:
            rows_BND, chances_BNC = self.encoder(*given), None
        else:
            told = self.curves(X_BNM, classes_BT, live_columns(X_BNM, task.n_features_B), context)
            rows_BND, chances_BNC = self.encoder(*given, told), None if is_regression else told.chances_BNC
        rows_BND = self.reader(rows_BND + pad_rows(embedded_BTD, X_BNM.shape[1]), context)
        queries_BQD = rows_BND[:, context.rows :]
        if self.curves is not None and chances_BNC is not None:
            terms.append(self.curves.logits(queries_BQD, chances_BNC[:, context.rows :]))
        if self.votes is not None:
            labels_BTC = task.y_BT.unsqueeze(2) if is_regression else functional.one_hot(task.y_BT, self.outputs)
            terms.append(self.votes(rows_BND, labels_BTC, context, chances_BNC))
        return queries_BQD, terms

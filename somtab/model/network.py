"""SOMTab: a table and its context labels in, class logits for the query rows out."""

from dataclasses import dataclass

from torch import Tensor, nn
from torch.nn import functional

from somtab.config.model import ModelConfig
from somtab.model import cost
from somtab.model.encoder import TableEncoder, TableMemory
from somtab.model.layers import Head
from somtab.model.reader import Reader, ReaderMemory
from somtab.model.set_order import SeedSlots
from somtab.model.shapes import check_context, check_queries


@dataclass(frozen=True)
class ContextCache:
    """All that queries need of a context. Predicting never changes it."""

    shape: tuple[int, ...]
    """Tasks, rows and features of the context."""
    table: TableMemory
    reader: ReaderMemory


class SOMTab(nn.Module):
    """The network of Appendix A.

    `X` is z-scored and finite, and context rows come first. Where tasks of one batch differ in
    width, `n_features` gives each one's own, and the columns past it are ignored. Logits cover
    `config.max_classes`: take the softmax over as many as the task has.
    """

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        self.config = config
        self.recompute = False  # Trades a second forward pass for most of the activation memory.
        self.encoder = TableEncoder(config)
        self.late_labels = nn.Embedding(config.max_classes, config.row_width)
        self.reader = Reader(config)
        self.head = Head(config.row_width, config.ffn_factor, config.max_classes)
        nn.init.normal_(self.late_labels.weight, std=0.5)

    def forward(self, X: Tensor, y_context: Tensor, n_features: Tensor | None = None) -> Tensor:
        """Return logits [B, Q, C] from `X` [B, T + Q, M] and `y_context` [B, T]."""
        rows_BND, _ = self._labelled_rows(X, y_context, n_features)
        return self.head(self.reader(rows_BND, y_context.shape[1], self.recompute))

    def encode_context(self, X_context: Tensor, y_context: Tensor, n_features: Tensor | None = None) -> ContextCache:
        """Do the work that depends on the context alone, once for any number of queries."""
        context_BTD, table = self._labelled_rows(X_context, y_context, n_features)
        context_BTD = context_BTD[:, : y_context.shape[1]]
        return ContextCache(tuple(X_context.shape), table, self.reader.remember(context_BTD))

    def embed(self, cache: ContextCache, X_query: Tensor) -> Tensor:
        """Return the representations [B, Q, D] from which the head predicts."""
        check_queries(X_query, cache.shape)
        return self.reader.recall(self.encoder.recall(X_query, cache.table), cache.reader)

    def predict(self, cache: ContextCache, X_query: Tensor) -> Tensor:
        """Return the logits [B, Q, C] that `forward` would give these queries."""
        return self.head(self.embed(cache, X_query))

    def context_bytes(self, rows: int, features: int) -> int:
        """Estimate the peak memory of one cached context, at the model's present precision."""
        itemsize = next(self.reader.parameters()).element_size()
        return cost.context_bytes(self.config, rows, features, itemsize)

    def embedding_parameters(self) -> list[nn.Parameter]:
        """The parameters that embed something, which Muon must leave to AdamW."""
        seeds = [module for module in self.modules() if isinstance(module, SeedSlots)]
        modules = nn.ModuleList([self.encoder.cells, self.late_labels, *seeds])
        return [*modules.parameters(), self.encoder.sample.row_tokens]

    def _labelled_rows(self, X_BNM: Tensor, y_BT: Tensor, n_features_B: Tensor | None) -> tuple[Tensor, TableMemory]:
        """The reader's input: each row's representation, plus its label in context rows."""
        check_context(X_BNM, y_BT, n_features_B)
        rows_BND, table = self.encoder(X_BNM, y_BT, n_features_B, self.recompute)
        queries = X_BNM.shape[1] - y_BT.shape[1]
        return rows_BND + functional.pad(self.late_labels(y_BT), (0, 0, 0, queries)), table

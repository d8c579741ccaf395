"""SOMTab: a table and its context labels in, class logits for the query rows out."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from somtab.config.model import ModelConfig
from somtab.model import cost
from somtab.model.encoder import SetOrderEncoder, TableMemory
from somtab.model.kernel.head import Evidence, KernelHead, KernelMemory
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
    kernel: KernelMemory | None


class SOMTab(nn.Module):
    """The network of Appendix A, and the kernel head where the recipe turns it on.

    `X` is z-scored and finite, and context rows come first. Where tasks of one batch differ in
    width, `n_features` gives each one's own, and the columns past it are ignored. Logits cover
    `config.max_classes`: take the softmax over as many as the task has.
    """

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        self.config = config
        self.recompute = False  # Trades a second forward pass for most of the activation memory.
        self.encoder = SetOrderEncoder(config)
        self.late_labels = nn.Embedding(config.max_classes, config.row_width)
        self.reader = Reader(config)
        self.head = Head(config.row_width, config.ffn_factor, config.max_classes)
        nn.init.normal_(self.late_labels.weight, std=0.5)
        self.kernel = KernelHead(config) if config.kernel.enabled else None

    def forward(self, X: Tensor, y_context: Tensor, n_features: Tensor | None = None) -> Tensor:
        """Return logits [B, Q, C] from `X` [B, T + Q, M] and `y_context` [B, T]."""
        n_context = y_context.shape[1]
        rows_BND, _, kernel = self._labelled_rows(X, y_context, n_features)
        evidence = self._weigh(kernel, X[:, n_context:])
        if evidence is not None:
            context_BTD, queries_BQD = rows_BND[:, :n_context], rows_BND[:, n_context:]
            rows_BND = torch.cat([context_BTD, queries_BQD + evidence.embedding_BQD], dim=1)
        return self._logits(self.reader(rows_BND, n_context, self.recompute), evidence)

    def encode_context(self, X_context: Tensor, y_context: Tensor, n_features: Tensor | None = None) -> ContextCache:
        """Do the work that depends on the context alone, once for any number of queries."""
        context_BTD, table, kernel = self._labelled_rows(X_context, y_context, n_features)
        context_BTD = context_BTD[:, : y_context.shape[1]]
        return ContextCache(tuple(X_context.shape), table, self.reader.remember(context_BTD), kernel)

    def embed(self, cache: ContextCache, X_query: Tensor) -> Tensor:
        """Return the representations [B, Q, D] from which the head predicts."""
        return self._recall(cache, X_query)[0]

    def predict(self, cache: ContextCache, X_query: Tensor) -> Tensor:
        """Return the logits [B, Q, C] that `forward` would give these queries."""
        return self._logits(*self._recall(cache, X_query))

    def context_bytes(self, rows: int, features: int) -> int:
        """Estimate the peak memory of one cached context, at the model's present precision."""
        itemsize = next(self.reader.parameters()).element_size()
        kernel = 0 if self.kernel is None else self.kernel.context_bytes(rows, features)
        return cost.context_bytes(self.config, rows, features, itemsize) + kernel

    def embedding_parameters(self) -> list[nn.Parameter]:
        """The parameters that embed something, which Muon must leave to AdamW."""
        seeds = [module for module in self.modules() if isinstance(module, SeedSlots)]
        modules = nn.ModuleList([self.encoder.cells, self.late_labels, *seeds])
        if self.kernel is not None:
            modules.append(self.kernel.embedding)
        return [*modules.parameters(), self.encoder.sample.row_tokens]

    def _labelled_rows(
        self, X_BNM: Tensor, y_BT: Tensor, n_features_B: Tensor | None
    ) -> tuple[Tensor, TableMemory, KernelMemory | None]:
        """The reader's input: each row's representation, plus its label in context rows."""
        check_context(X_BNM, y_BT, n_features_B)
        rows_BND, table = self.encoder(X_BNM, y_BT, n_features_B, self.recompute)
        n_context, labels_BTD, kernel = y_BT.shape[1], self.late_labels(y_BT), None
        if self.kernel is not None:
            kernel, evidence_BTD = self.kernel.remember(X_BNM[:, :n_context], y_BT, n_features_B)
            labels_BTD = labels_BTD + evidence_BTD
        return rows_BND + functional.pad(labels_BTD, (0, 0, 0, X_BNM.shape[1] - n_context)), table, kernel

    def _recall(self, cache: ContextCache, X_BQM: Tensor) -> tuple[Tensor, Evidence | None]:
        check_queries(X_BQM, cache.shape)
        queries_BQD, evidence = self.encoder.recall(X_BQM, cache.table), self._weigh(cache.kernel, X_BQM)
        if evidence is not None:
            queries_BQD = queries_BQD + evidence.embedding_BQD
        return self.reader.recall(queries_BQD, cache.reader), evidence

    def _weigh(self, memory: KernelMemory | None, X_BQM: Tensor) -> Evidence | None:
        return None if self.kernel is None or memory is None else self.kernel.weigh(memory, X_BQM)

    def _logits(self, queries_BQD: Tensor, evidence: Evidence | None) -> Tensor:
        logits_BQC = self.head(queries_BQD)
        if self.kernel is None or evidence is None:
            return logits_BQC
        return logits_BQC + self.kernel.logits(evidence, queries_BQD)

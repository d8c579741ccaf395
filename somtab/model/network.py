"""SOMTab: a table and its context labels in, class logits or quantiles for the query rows out."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from somtab.config.base import TaskKind
from somtab.config.model import ModelConfig
from somtab.errors import InputError
from somtab.model import cost, quantiles
from somtab.model.encoder import SetOrderEncoder, TableMemory
from somtab.model.kernel.head import Evidence, KernelHead, KernelMemory
from somtab.model.layers import Head
from somtab.model.quantiles import Units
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
    units: Units | None
    """Of the targets, in regression."""


class SOMTab(nn.Module):
    """The network of Appendix A, and the kernel head where the recipe turns it on.

    `X` is z-scored and finite, and context rows come first. Where tasks of one batch differ in
    width, `n_features` gives each one's own, and the columns past it are ignored. Logits cover
    `config.max_classes`: take the softmax over as many as the task has.

    For regression the labels are floats of any moderate scale. In place of logits come the
    quantiles at `quantiles.LEVELS`, which are in the labels' units and never cross.
    """

    def __init__(self, config: ModelConfig, task: TaskKind = "classification") -> None:
        super().__init__()
        if task == "regression" and config.kernel.enabled and config.kernel.form == 1:
            raise InputError("the kernel head's first form only classifies. For regression, set model.kernel.form=2.")
        self.config, self.task = config, task
        self.recompute = False  # Trades a second forward pass for most of the activation memory.
        self.encoder = SetOrderEncoder(config)
        self.late_labels = nn.Embedding(config.max_classes, config.row_width)
        self.reader = Reader(config)
        outputs = quantiles.CONTROLS if task == "regression" else config.max_classes
        # In regression, the kernel head makes the quantiles itself.
        unused = task == "regression" and config.kernel.enabled
        self.head = None if unused else Head(config.row_width, config.ffn_factor, outputs)
        nn.init.normal_(self.late_labels.weight, std=0.5)
        self.kernel = KernelHead(config, task) if config.kernel.enabled else None

    def forward(self, X: Tensor, y_context: Tensor, n_features: Tensor | None = None) -> Tensor:
        """Return logits [B, Q, C] or quantiles [B, Q, K] from `X` [B, T + Q, M] and `y_context` [B, T]."""
        rows_BND, _, kernel, units = self._labelled_rows(X, y_context, n_features)
        n_context = y_context.shape[1]
        evidence = self._weigh(kernel, X[:, n_context:], rows_BND[:, n_context:])
        if evidence is not None:
            context_BTD, queries_BQD = rows_BND[:, :n_context], rows_BND[:, n_context:]
            rows_BND = torch.cat([context_BTD, queries_BQD + evidence.embedding_BQD], dim=1)
        return self.answer(self.reader(rows_BND, n_context, self.recompute), evidence, units)

    def encode_context(self, X_context: Tensor, y_context: Tensor, n_features: Tensor | None = None) -> ContextCache:
        """Do the work that depends on the context alone, once for any number of queries."""
        context_BTD, table, kernel, units = self._labelled_rows(X_context, y_context, n_features)
        context_BTD = context_BTD[:, : y_context.shape[1]]
        return ContextCache(tuple(X_context.shape), table, self.reader.remember(context_BTD), kernel, units)

    def embed(self, cache: ContextCache, X_query: Tensor) -> Tensor:
        """Return the representations [B, Q, D] from which the head predicts."""
        return self._recall(cache, X_query)[0]

    def predict(self, cache: ContextCache, X_query: Tensor) -> Tensor:
        """Return the logits or quantiles that `forward` would give these queries."""
        return self.answer(*self._recall(cache, X_query), cache.units)

    def context_bytes(self, rows: int, features: int) -> int:
        """Estimate the peak memory of one cached context, at the model's present precision."""
        itemsize = next(self.reader.parameters()).element_size()
        kernel = 0 if self.kernel is None else self.kernel.context_bytes(rows, features)
        return cost.context_bytes(self.config, rows, features, itemsize, self.late_labels.weight.device) + kernel

    def embedding_parameters(self) -> list[nn.Parameter]:
        """The parameters that embed something, which Muon must leave to AdamW."""
        seeds = [module for module in self.modules() if isinstance(module, SeedSlots)]
        modules = nn.ModuleList([self.encoder.cells, self.late_labels, *seeds])
        if self.kernel is not None:
            modules.append(self.kernel.embedding)
        return [*modules.parameters(), self.encoder.sample.row_tokens]

    def embed_labels(self, y_BT: Tensor) -> tuple[Tensor, Tensor, Tensor, Units | None]:
        """Return the labels as classes for the encoder, embedded for the reader, and for the head, with units."""
        if self.task == "classification":
            return y_BT, self.late_labels(y_BT), y_BT, None
        # Bins of the target stand where classes do, so that a regressor can start from a classifier's weights.
        bins, weight_CD = self.config.max_classes, self.late_labels.weight
        units = Units.of(y_BT := y_BT.to(weight_CD.dtype))
        y_BT = units.scores(y_BT)
        return quantiles.rank_bins(y_BT, bins), quantiles.soft_bins(y_BT, bins) @ weight_CD, y_BT, units

    def answer(self, queries_BQD: Tensor, evidence: Evidence | None, units: Units | None) -> Tensor:
        """Return logits or quantiles from the queries that the reader gave."""
        terms = [] if self.head is None else [self.head(queries_BQD)]
        if self.kernel is not None and evidence is not None:
            terms.append(self.kernel.answer(evidence, queries_BQD))
        elif units is not None:
            terms = [quantiles.bend(quantiles.normal_quantiles(terms[0]), terms[0])]
        answer_BQF = sum(terms[1:], terms[0])
        return answer_BQF if units is None else units.restore(answer_BQF)

    def _labelled_rows(
        self, X_BNM: Tensor, y_BT: Tensor, n_features_B: Tensor | None
    ) -> tuple[Tensor, TableMemory, KernelMemory | None, Units | None]:
        """The reader's input: each row's representation, plus its label in context rows."""
        check_context(X_BNM, y_BT, n_features_B)
        n_context, kernel = y_BT.shape[1], None
        classes_BT, labels_BTD, y_BT, units = self.embed_labels(y_BT)
        rows_BND, table = self.encoder(X_BNM, classes_BT, n_features_B, self.recompute)
        if self.kernel is not None:
            kernel, evidence_BTD = self.kernel.remember(
                X_BNM[:, :n_context], y_BT, n_features_B, rows_BND[:, :n_context]
            )
            labels_BTD = labels_BTD + evidence_BTD
        return rows_BND + functional.pad(labels_BTD, (0, 0, 0, X_BNM.shape[1] - n_context)), table, kernel, units

    def _recall(self, cache: ContextCache, X_BQM: Tensor) -> tuple[Tensor, Evidence | None]:
        check_queries(X_BQM, cache.shape)
        queries_BQD = self.encoder.recall(X_BQM, cache.table)
        evidence = self._weigh(cache.kernel, X_BQM, queries_BQD)
        if evidence is not None:
            queries_BQD = queries_BQD + evidence.embedding_BQD
        return self.reader.recall(queries_BQD, cache.reader), evidence

    def _weigh(self, memory: KernelMemory | None, X_BQM: Tensor, rows_BQD: Tensor) -> Evidence | None:
        return None if self.kernel is None or memory is None else self.kernel.weigh(memory, X_BQM, rows_BQD)

"""A reader whose attention sharpens as the context grows, and a last vote over the context's labels."""

from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional

from somtab.config.base import TaskKind
from somtab.config.model import ModelConfig
from somtab.model.extras.encoder import log_size
from somtab.model.paper.attention import KeysValues, softmax_attention
from somtab.model.paper.context import Context
from somtab.model.paper.layers import Linear, Norm
from somtab.model.paper.reader import AttentionBlock

FIRST_POWER = 0.15


def sharpened(keys_BHTP: Tensor, powers_H: Tensor) -> Tensor:
    """Scale each head's keys by a power of the context's length: among more rows, the nearest are nearer."""
    return keys_BHTP * (log_size(keys_BHTP[:, 0]) * powers_H).exp().view(-1, 1, 1).to(keys_BHTP.dtype)


class SharpeningBlock(AttentionBlock):
    """The paper's reader block, with `sharpened` keys."""

    def __init__(self, config: ModelConfig) -> None:
        super().__init__(config)
        self.powers = nn.Parameter(torch.full((config.reader_heads,), FIRST_POWER))

    def forward(self, rows_BND: Tensor, context: Context) -> Tensor:
        """Update every row from the context rows."""
        normed_BND = self.norm(rows_BND)
        return self.feed_forward(rows_BND + self.attention(normed_BND, context.summarise(self._project, normed_BND)))

    def _project(self, context_BTD: Tensor) -> KeysValues:
        keys_BHTP, values_BHTP = self.attention.project(context_BTD)
        return KeysValues(sharpened(keys_BHTP, self.powers), values_BHTP)


class Votes(nn.Module):
    """Each head of a query attends to the context's labels themselves, and the query says how far to trust it.

    With `curves`, a head also sees what those expected of the same rows, and so can mend their errors near the query.
    """

    def __init__(self, config: ModelConfig, task: TaskKind) -> None:
        super().__init__()
        width, self.heads = config.row_width, config.reader_heads
        self.norm, self.query, self.key = Norm(width), Linear(width, width), Linear(width, width, bias=False)
        self.trust = Linear(width, 2 * self.heads, gain=0.1)
        if config.extras.curves and task == "classification":
            self.doubt = Linear(width, self.heads, gain=0.1)
        self.powers = nn.Parameter(torch.full((self.heads,), FIRST_POWER)) if config.extras.context_size else None
        with torch.no_grad():
            self.key.weight.copy_(nn.init.orthogonal_(self.query.weight, gain=1.2))

    def forward(self, rows_BND: Tensor, labels_BTC: Tensor, context: Context, chances_BNC: Tensor | None) -> Tensor:
        """Return a term [B, Q, C] of the logits from one-hot labels, or of the shift from z-scores [B, T, 1]."""
        normed_BND, outputs = self.norm(rows_BND), labels_BTC.shape[2]
        values_BTF = labels_BTC if chances_BNC is None else torch.cat([labels_BTC, chances_BNC[:, : context.rows]], 2)
        sources = context.summarise(partial(self._project, values_BTF), normed_BND)
        queries_BQD = normed_BND[:, context.rows :]
        read_BQHF = softmax_attention(self._by_head(self.query(queries_BQD)), sources).float()
        of_log_BQH1, of_mean_BQH1 = self.trust(queries_BQD).unsqueeze(3).chunk(2, dim=2)
        means_BQHC, of_log_BQH1 = read_BQHF[..., :outputs], of_log_BQH1 + 0.5 / self.heads
        if outputs == 1:
            return (of_log_BQH1 * means_BQHC + of_mean_BQH1 * means_BQHC.tanh()).sum(2)
        votes_BQHC = of_log_BQH1 * (means_BQHC + 0.01).log() + 3 * of_mean_BQH1 * means_BQHC
        if chances_BNC is not None:
            doubt_BQH1 = self.doubt(queries_BQD).unsqueeze(3) + 0.3 / self.heads
            votes_BQHC = votes_BQHC - doubt_BQH1 * (read_BQHF[..., outputs : 2 * outputs] + 0.01).log()
        return votes_BQHC.sum(2)

    def _project(self, labels_BTC: Tensor, context_BTD: Tensor) -> KeysValues:
        """Attention's fast kernels want values as wide as the keys."""
        keys_BHTP = self._by_head(self.key(context_BTD))
        values_BTP = functional.pad(labels_BTC, (0, max(keys_BHTP.shape[3] - labels_BTC.shape[2], 0)))
        values_BHTP = values_BTP.to(keys_BHTP.dtype).unsqueeze(1).expand(-1, self.heads, -1, -1)
        return KeysValues(keys_BHTP if self.powers is None else sharpened(keys_BHTP, self.powers), values_BHTP)

    def _by_head(self, rows_BND: Tensor) -> Tensor:
        return rows_BND.unflatten(2, (self.heads, -1)).transpose(1, 2)

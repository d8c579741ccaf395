"""Multi-head cross-attention, split so that keys and values can be kept and used again."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from somtab.model import cpu
from somtab.model.layers import Linear
from somtab.model.native import library, operations

SMALL_HEAD = 8
FEW_SOURCES = 32
"""Up to these sizes, the CPU's flash attention spends its time on overhead."""


class KeysValues(NamedTuple):
    """A set of tokens in the form in which attention reads it."""

    keys_GHLP: Tensor
    values_GHLP: Tensor


class Attention(nn.Module):
    """MHA(queries, sources, sources). The callers normalise both."""

    def __init__(self, width: int, heads: int, gain: float) -> None:
        super().__init__()
        self.heads = heads
        self.query = Linear(width, width)
        self.key = Linear(width, width, bias=False)  # The softmax would cancel a bias.
        self.value = Linear(width, width)
        self.out = Linear(width, width)
        # With keys like queries, and an output that undoes the values, a token starts by copying
        # from those that resemble it. Labels then reach the queries from the first step on.
        with torch.no_grad():
            self.key.weight.copy_(self.query.weight)
            self.out.weight.copy_(gain * self.value.weight.T)

    def split_heads(self, tokens_GLF: Tensor) -> Tensor:
        """View [G, L, H x P] as [G, H, L, P]."""
        return tokens_GLF.unflatten(-1, (self.heads, -1)).transpose(-2, -3)

    def project(self, sources_GLF: Tensor) -> KeysValues:
        """Turn normalised tokens into keys and values."""
        keys_GLF, values_GLF = self.key(sources_GLF), self.value(sources_GLF)
        return KeysValues(self.split_heads(keys_GLF), self.split_heads(values_GLF))

    def forward(self, queries_GLF: Tensor, sources: KeysValues, plus: Tensor) -> Tensor:
        """Return `plus` + what the normalised queries read from `sources`."""
        _, _, length, head_size = sources.keys_GHLP.shape
        small = head_size <= SMALL_HEAD and length <= FEW_SOURCES < queries_GLF.shape[1]
        native = (
            torch.is_grad_enabled() and library.takes(sources.keys_GHLP) and (head_size <= 16 or not cpu.has_avx512())
        )
        if small and not native and queries_GLF.is_cpu and len(queries_GLF) == len(sources.keys_GHLP):
            return self._read_few(queries_GLF, sources) + plus
        queries_GHLP = self.split_heads(self.query(queries_GLF))
        queries_GHLP = queries_GHLP.expand(len(sources.keys_GHLP), -1, -1, -1)
        if native:
            return self.out(operations.attend(queries_GHLP, *sources, head_size**-0.5)[0].flatten(2), plus=plus)
        read_GHLP = functional.scaled_dot_product_attention(queries_GHLP, *sources)
        return self.out(read_GHLP.transpose(1, 2).flatten(2), plus=plus)

    def _read_few(self, queries_GLF: Tensor, sources: KeysValues) -> Tensor:
        """The same, with the many queries on the last axis, so that they fill the CPU's vector lanes."""
        sets, heads, _, head_size = sources.keys_GHLP.shape
        weight_GFF = self.query.weight.expand(sets, -1, -1)
        queries_GFL = torch.baddbmm(self.query.bias.unsqueeze(1), weight_GFF, queries_GLF.mT)
        scores_GHKL = (sources.keys_GHLP * head_size**-0.5) @ queries_GFL.unflatten(1, (heads, -1))
        read_GFL = (sources.values_GHLP.mT @ scores_GHKL.softmax(2)).flatten(1, 2)
        return torch.baddbmm(self.out.bias, read_GFL.mT, self.out.weight.T.expand(sets, -1, -1))

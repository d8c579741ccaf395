"""Multi-head cross-attention, split so that keys and values can be kept and used again."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from somtab.model.layers import Linear, Norm
from somtab.model.native import operations

SMALL_HEAD = 8
FEW_SOURCES = 32
"""Up to these sizes, the CPU's flash attention spends its time on overhead."""
LONG_SET = 1024
WIDE_HEAD = 32
"""Heads this wide gain from integers. Wider ones over long sets train faster on torch's kernel than on ours."""


class KeysValues(NamedTuple):
    """A set of tokens in the form in which attention reads it."""

    keys_GHLP: Tensor
    values_GHLP: Tensor


class Attention(nn.Module):
    """MHA(queries, sources, sources). The callers normalise both, or pass the `norm` to apply."""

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

    def project(self, sources_GLF: Tensor, norm: Norm | None = None) -> KeysValues:
        """Turn tokens into keys and values."""
        if norm is not None and not self.key.is_native(sources_GLF):  # The C kernels normalise as they go.
            sources_GLF, norm = norm(sources_GLF), None
        keys_GLF, values_GLF = self.key(sources_GLF, norm=norm), self.value(sources_GLF, norm=norm)
        return KeysValues(self.split_heads(keys_GLF), self.split_heads(values_GLF))

    def forward(self, queries_GLF: Tensor, sources: KeysValues, plus: Tensor, norm: Norm | None = None) -> Tensor:
        """Return `plus` + what the queries read from `sources`."""
        sets, _, length, head_size = sources.keys_GHLP.shape
        small = head_size <= SMALL_HEAD and length <= FEW_SOURCES < queries_GLF.shape[1] and len(queries_GLF) == sets
        if small and queries_GLF.is_cpu and not self.query.is_native(queries_GLF):
            return self._read_few(queries_GLF if norm is None else norm(queries_GLF), sources) + plus
        return self.out(self.read(self.split_heads(self.query(queries_GLF, norm=norm)), sources).flatten(2), plus=plus)

    def read(self, queries_GHLP: Tensor, sources: KeysValues, lengths_G: Tensor | None = None) -> Tensor:
        """Return [G, L, H, P]: softmax attention itself, over all of each set's sources or the first `lengths_G`."""
        sets, _, length, head_size = sources.keys_GHLP.shape
        queries_GHLP = queries_GHLP.expand(sets, -1, -1, -1)
        if self.query.is_native(queries_GHLP) and (
            head_size <= WIDE_HEAD or length <= LONG_SET or not torch.is_grad_enabled()
        ):
            integers = head_size >= WIDE_HEAD
            return operations.attend(queries_GHLP, *sources, head_size**-0.5, lengths_G, integers)[0]
        mask = (
            None if lengths_G is None else torch.arange(length, device=lengths_G.device) < lengths_G.view(-1, 1, 1, 1)
        )
        return functional.scaled_dot_product_attention(queries_GHLP, *sources, mask).transpose(1, 2)

    def _read_few(self, queries_GLF: Tensor, sources: KeysValues) -> Tensor:
        """The same, with the many queries on the last axis, so that they fill the CPU's vector lanes."""
        sets, heads, _, head_size = sources.keys_GHLP.shape
        weight_GFF = self.query.weight.expand(sets, -1, -1)
        queries_GFL = torch.baddbmm(self.query.bias.unsqueeze(1), weight_GFF, queries_GLF.mT)
        scores_GHKL = (sources.keys_GHLP * head_size**-0.5) @ queries_GFL.unflatten(1, (heads, -1))
        read_GFL = (sources.values_GHLP.mT @ scores_GHKL.softmax(2)).flatten(1, 2)
        return torch.baddbmm(self.out.bias, read_GFL.mT, self.out.weight.T.expand(sets, -1, -1))

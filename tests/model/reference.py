"""Appendix A equation by equation, in float64, for one task with no padding.

It takes only a state dict and the sizes, and shares no code with `somtab.model`.
"""

import math

import torch
from torch.nn import functional


class Weights:
    """The part of a state dict under a prefix."""

    def __init__(self, tensors, prefix=""):
        self.tensors, self.prefix = tensors, prefix

    def __truediv__(self, name):
        return Weights(self.tensors, f"{self.prefix}{name}.")

    def __getitem__(self, name):
        return self.tensors[self.prefix + name].double()

    def __contains__(self, name):
        return self.prefix + name in self.tensors


def weights_of(module):
    """The live parameters, so that gradients of the reference reach them."""
    return Weights(dict(module.named_parameters()))


def dense(w, x):
    product = x @ w["weight"].T
    return product + w["bias"] if "bias" in w else product


def layer_norm(w, x):
    centred = x - x.mean(-1, keepdim=True)
    return centred / (centred.square().mean(-1, keepdim=True) + 1e-5).sqrt() * w["weight"] + w["bias"]


def mlp(w, x):
    hidden = dense(w / "up", x)
    return dense(w / "down", hidden * (1 + torch.erf(hidden / math.sqrt(2))) / 2)


def feed_forward(w, x):
    return x + mlp(w, layer_norm(w / "norm", x))


def attention(w, heads, queries, sources):
    parts = dense(w / "query", queries), dense(w / "key", sources), dense(w / "value", sources)
    reads = [
        (q @ k.mT / math.sqrt(q.shape[-1])).softmax(-1) @ v
        for q, k, v in zip(*(part.chunk(heads, dim=-1) for part in parts), strict=True)
    ]
    return dense(w / "out", torch.cat(reads, dim=-1))


def mamba(w, config, tokens):
    """Mamba-2 on [..., length, width], one position after another."""
    inner, heads = len(w["norm.weight"]), len(w["D"])
    gate, raw, dt = dense(w / "in_proj", tokens).split([inner, inner + 2 * config.state, heads], dim=-1)
    raw = functional.pad(raw, (0, 0, config.conv - 1, 0))
    state, outputs = 0, []
    for t in range(tokens.shape[-2]):
        convolved = (raw[..., t : t + config.conv, :] * w["conv1d.weight"][:, 0].T).sum(-2) + w["conv1d.bias"]
        x, b, c = functional.silu(convolved).split([inner, config.state, config.state], dim=-1)
        x = x.unflatten(-1, (heads, -1))
        step = functional.softplus(dt[..., t, :] + w["dt_bias"])[..., None, None]
        decay = torch.exp(-w["A_log"].exp()[:, None, None] * step)
        state = decay * state + step * x[..., None] * b[..., None, None, :]
        outputs.append(((state * c[..., None, None, :]).sum(-1) + w["D"][:, None] * x).flatten(-2))
    gated = torch.stack(outputs, dim=-2) * functional.silu(gate)
    return dense(w / "out_proj", gated / (gated.square().mean(-1, keepdim=True) + 1e-5).sqrt() * w["norm.weight"])


def mamba_block(w, config, slots):
    mixed = mamba(w / "mamba", config.mamba, layer_norm(w / "norm", slots))
    return feed_forward(w / "feed_forward", slots + mixed)


def set_read(w, config, tokens):
    vectors = w["seeds.vectors"]
    seeds = vectors + mlp(w / "seeds", torch.linspace(0, 1, len(vectors)).double()[:, None])
    queries, sources = layer_norm(w / "seed_norm", seeds), layer_norm(w / "token_norm", tokens)
    return feed_forward(w / "feed_forward", seeds + attention(w / "attention", config.heads, queries, sources))


def read_back(w, config, tokens, slots):
    queries, sources = layer_norm(w / "token_norm", tokens), layer_norm(w / "slot_norm", slots)
    return feed_forward(w / "feed_forward", tokens + attention(w / "attention", config.heads, queries, sources))


def labels(w, y, rows):
    return functional.pad(w["weight"][y], (0, 0, 0, rows - len(y)))


def encode(w, config, X, y):
    rows, features = X.shape
    groups = [[(j + offset) % features for offset in config.group_offsets] for j in range(features)]
    cells = torch.stack([dense(w / "cells.values", X[:, group]) for group in groups])
    cells = cells + labels(w / "cells.labels", y, rows)
    for index in range(config.variable_blocks):
        block = w / f"variable.blocks.{index}"
        slots = mamba_block(block / "mix", config, set_read(block / "read", config, cells[:, : len(y)]))
        cells = read_back(block / "read_back", config, cells, slots)
    tokens = torch.cat([w["sample.row_tokens"].expand(rows, -1, -1), cells.transpose(0, 1)], dim=1)
    slots = set_read(w / "sample.read", config, tokens)
    for index in range(config.sample_blocks):
        slots = mamba_block(w / f"sample.blocks.{index}", config, slots)
    return slots.flatten(1)


def attention_reader(w, config, rows, n_context):
    for index in range(config.reader_blocks):
        block = w / f"blocks.{index}"
        normed = layer_norm(block / "norm", rows)
        read = attention(block / "attention", config.reader_heads, normed, normed[:n_context])
        rows = feed_forward(block / "feed_forward", rows + read)
    return rows[n_context:]


def mamba_reader(w, config, rows, n_context):
    """Each query ends a sequence of its own, after the whole context."""
    sequences = torch.stack([torch.cat([rows[:n_context], query[None]]) for query in rows[n_context:]])
    for index in range(config.reader_blocks):
        sequences = mamba_block(w / f"blocks.{index}.mix", config, sequences)
    return sequences[:, -1]


def logits(model, X, y):
    """The query logits [Q, C] of one task, X [N, M] and y [T]."""
    w, config = weights_of(model), model.config
    rows = encode(w / "encoder", config, X.double(), y) + labels(w / "late_labels", y, len(X))
    reader = attention_reader if config.reader == "attention" else mamba_reader
    return mlp(w / "head", layer_norm(w / "head.norm", reader(w / "reader", config, rows, len(y))))

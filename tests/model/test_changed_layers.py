"""A layer that is changed, by a subclass or by a hook, changes the answer on every path, and always in the same way."""

import copy

import pytest
import torch
from torch import nn
from torch.utils._pytree import tree_map

from somtab.model.fast import accelerate, plain
from somtab.model.fast.native import library
from somtab.model.fast.packed import packed_forward
from somtab.model.fast.precision import prepare_for_inference
from somtab.model.paper.layers import FeedForward, Norm
from tests.model.tiny import EXTRAS, assert_close, cached_logits, gradients, random_task, tiny_network

SMALL = {"variable_blocks": 1, "sample_blocks": 1}
NETWORKS = {
    "attention": SMALL,
    "mamba": SMALL | {"reader": "mamba"},
    "extras": {"sample_blocks": 1, "extras": EXTRAS},
    "kernel": SMALL | {"kernel": {"enabled": True, "form": 2}},
}


def kinds_of(name):
    return {type(layer) for layer in tiny_network(**NETWORKS[name]).modules()} - {nn.ModuleList, nn.ParameterList}


KINDS = [("attention", kind) for kind in kinds_of("attention")]
KINDS += [("mamba", kind) for kind in kinds_of("mamba") if "Mamba" in kind.__name__ or kind is nn.Conv1d]
KINDS += [("kernel", kind) for kind in kinds_of("kernel") if kind.__name__ in ("KernelNetwork", "Mlp", "Linear")]
KINDS += [("extras", kind) for kind in kinds_of("extras") if ".extras." in kind.__module__]
KINDS.sort(key=lambda pair: (pair[0], pair[1].__name__, pair[1].__module__))


def bent(output):
    return tree_map(lambda part: part + 0.7 * (2 * part).sin(), output)


def by_subclass(layer):
    class Changed(type(layer)):
        def forward(self, *arguments, **options):
            return bent(super().forward(*arguments, **options))

    layer.__class__ = Changed


def by_hook(layer):
    layer.register_forward_hook(lambda layer, arguments, output: bent(output))


@pytest.mark.slow
@pytest.mark.parametrize("change", [by_subclass, by_hook])
@pytest.mark.parametrize(("name", "kind"), KINDS, ids=lambda value: getattr(value, "__name__", value))
def test_every_path_gives_the_changed_answer(name, kind, change):
    model, (X, y), widths = tiny_network(**NETWORKS[name]), random_task(), torch.tensor([5, 3])
    with torch.no_grad():
        stock = model(X, y, widths)
    for layer in [layer for layer in model.modules() if type(layer) is kind]:
        change(layer)
    with plain(model):
        expected = model(X, y, widths)
    moved = (expected - stock).norm()
    assert moved > 1e-2

    def assert_changed(found, share=1e-2):
        assert (found - expected).norm() < share * moved

    accelerate(model)
    assert_changed(found := model(X, y, widths))  # The C kernels, where there are any.
    assert_changed(packed := packed_forward(model, [(X[:1], y[:1], None), (X, y, widths)])[1])
    if name != "kernel":  # A solve magnifies rounding.
        wanted = gradients(model, expected)
        assert_close(gradients(model, found), wanted, tolerance=2e-2)
        assert_close(gradients(model, packed), wanted, tolerance=2e-2)
    model.recompute = True
    assert_changed(model(X, y, widths))
    shares = {torch.float32: 1e-2, torch.bfloat16: 0.5} | ({} if library.obstacle() else {torch.int16: 0.1})
    for dtype, share in shares.items():
        if not (dtype is torch.int16 and kind.__module__.endswith("paper.layers") and kind.__name__ == "Linear"):
            with torch.inference_mode():
                assert_changed(cached_logits(prepare_for_inference(model, "cpu", dtype), X, y, widths), share)


def test_hooks_fire_on_every_layer_and_also_after_rounding():
    model, (X, y) = prepare_for_inference(tiny_network(), "cpu", torch.bfloat16), random_task()
    layers, called = [layer for layer in model.modules() if not isinstance(layer, nn.ModuleList)], set()
    expected = cached_logits(model, X, y)
    with nn.modules.module.register_module_forward_hook(lambda layer, *_: called.add(layer)):
        assert_close(cached_logits(model, X, y), expected, tolerance=0.05)
    assert called == set(layers)


def test_a_known_class_in_another_place_is_a_change_too():
    model, (X, y) = tiny_network(), random_task()
    model.reader.blocks[0].feed_forward.up = nn.Linear(48, 96)
    model.reader.blocks[1].norm = nn.RMSNorm(48)
    with plain(model):
        expected = model(X, y)
    assert_close(model(X, y), expected)


def test_accelerate_says_what_it_left_alone():
    model = tiny_network()
    assert accelerate(model).startswith("on all ")
    by_subclass(next(layer for layer in model.modules() if isinstance(layer, Norm)))
    by_hook(model.head)
    assert "Changed, Head with hooks and what holds them run as written" in accelerate(model)
    assert accelerate(model, fast=False).startswith("off")


def test_a_copy_has_twins_of_its_own():
    model, (X, y) = tiny_network(), random_task()
    other, expected = copy.deepcopy(model), model(X, y)
    nn.init.zeros_(other.head.down.weight)
    assert not torch.allclose(other(X, y), expected)
    assert torch.equal(model(X, y), expected)


def test_prediction_follows_an_edit_of_the_plain_source(monkeypatch):
    model, (X, y) = tiny_network(), random_task()
    monkeypatch.setattr(FeedForward, "forward", lambda self, tokens: tokens)
    with pytest.warns(UserWarning, match="fast paths do not compute"):
        prepared = prepare_for_inference(model, "cpu", torch.float32)
    with plain(model):
        assert_close(cached_logits(prepared, X, y), model(X, y))

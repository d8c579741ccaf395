"""Blocks, panels, oneDNN, recomputation and bfloat16 give the plain result."""

import pytest
import torch

from somtab.config.model import ModelConfig
from somtab.errors import InputError
from somtab.inference.footprint import held_bytes
from somtab.model.counting import Counter, context_bytes
from somtab.model.fast import accelerate, bfloat16, blocking, cpu, matmul, stacks
from somtab.model.fast.native import library
from somtab.model.fast.precision import prepare_for_inference, resolve_precision
from somtab.model.paper import Context
from tests.model import reference
from tests.model.tiny import READERS, assert_close, cached_logits, gradients, random_task, tiny_network

WIDTHS = [7, 2]


def plain_logits(model, X, y):
    return torch.stack([reference.logits(model, X[i, :, :width], y[i]) for i, width in enumerate(WIDTHS)])


def assert_plain(model):
    (X, y), n_features = random_task(features=7), torch.tensor(WIDTHS)
    found, expected = model(X, y, n_features), plain_logits(model, X, y)
    assert_close(found, expected)
    assert_close(gradients(model, found), gradients(model, expected))
    with torch.inference_mode():
        assert_close(model(X, y, n_features), expected)
        assert_close(cached_logits(model, X, y, n_features), expected)


@pytest.mark.slow
@pytest.mark.parametrize("block", [400, 1500])
@pytest.mark.parametrize("native", [False, True])
def test_small_blocks_and_panels(monkeypatch, block, native):
    monkeypatch.setattr(library, "enabled", native)
    monkeypatch.setattr(blocking, "CPU_BLOCK", block)
    monkeypatch.setattr(stacks, "PANEL", 1)
    monkeypatch.setattr(stacks, "NARROWEST_PANEL", 3)
    assert_plain(tiny_network())


@pytest.mark.skipif(not matmul._onednn_types(), reason="needs oneDNN on x86")
@pytest.mark.parametrize("reader", READERS)
def test_onednn(monkeypatch, reader):
    monkeypatch.setattr(matmul, "SMALLEST", 1)
    monkeypatch.setattr(library, "enabled", False)
    with torch.no_grad():
        assert matmul._suits_onednn(torch.ones(2, 3), torch.ones(4, 3))
    assert_plain(tiny_network(reader=reader, heads=1))


@pytest.mark.skipif(not matmul._onednn_types(), reason="needs oneDNN on x86")
def test_small_training_steps_compile_no_kernels(capfd, monkeypatch):
    """A kernel for each shape of task would cost time at every step, and a gigabyte in the end."""
    monkeypatch.setattr(library, "enabled", False)
    with torch.backends.mkldnn.verbose(torch.backends.mkldnn.VERBOSE_ON):
        tiny_network()(*random_task()).sum().backward()
        assert ",exec," not in capfd.readouterr().out
        torch.nn.functional.gelu(torch.ones(4, 4))
        assert ",exec," in capfd.readouterr().out


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("fast", [False, True])
def test_recomputation_keeps_less_and_changes_no_bit(reader, fast):
    model, (X, y) = tiny_network(reader=reader), random_task()
    accelerate(model, fast)
    kept, found = {}, {}
    for model.recompute in (False, True):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t, sizes=sizes: sizes.append(t.numel()) or t, lambda t: t):
            logits = model(X, y)
        kept[model.recompute], found[model.recompute] = sum(sizes), gradients(model, logits)
    assert kept[True] < kept[False] / (4 if fast else 2)
    assert_close(found[True], found[False], tolerance=0)


def test_the_last_reader_block_leaves_the_context_alone(monkeypatch):
    monkeypatch.setattr(library, "enabled", False)  # The counter sees torch's products only.
    model, flops = tiny_network(reader_blocks=1), []
    for fast in (False, True):
        accelerate(model, fast)
        with Counter() as counter:
            model.reader(torch.ones(1, 27, 48), Context(20))
        flops.append(counter.flops)
    assert flops[0] - flops[1] == 20 * 2 * (2 * 48 * 96 + 2 * 48 * 48 + 2 * 20 * 48)


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("smallest", [1, matmul.SMALLEST])
def test_bfloat16_inference_is_near_float32_and_leaves_the_model_alone(monkeypatch, reader, smallest):
    monkeypatch.setattr(matmul, "SMALLEST", smallest)
    monkeypatch.setattr(bfloat16, "SMALLEST", smallest)
    model, (X, y) = tiny_network(reader=reader), random_task(features=7)
    fast = prepare_for_inference(model, "cpu", torch.bfloat16)
    cache = fast.encode_context(X[:, :20], y, torch.tensor(WIDTHS))
    logits = fast.predict(cache, X[:, 20:])
    assert logits.dtype == fast.embed(cache, X[:, 20:]).dtype == torch.float32
    assert not logits.requires_grad
    assert 0 < (logits.softmax(2) - plain_logits(model, X, y).softmax(2)).abs().max() < 0.03
    assert {parameter.dtype for parameter in model.parameters()} == {torch.float32}
    assert context_bytes(fast, 10)(1000) < context_bytes(model, 10)(1000)


@pytest.mark.parametrize("reader", READERS)
def test_training_under_autocast_is_near_float32(reader):
    model, (X, y) = tiny_network(reader=reader), random_task(context=70, features=7)
    with torch.autocast("cpu", torch.bfloat16):
        logits = model(X, y, torch.tensor(WIDTHS))
    found, expected = gradients(model, logits), gradients(model, model(X, y, torch.tensor(WIDTHS)))
    found, expected = (torch.cat([gradient.flatten() for gradient in each.values()]) for each in (found, expected))
    assert 0 < (found - expected).norm() / expected.norm() < 0.05


def test_the_memory_estimate_covers_the_cache():
    model, (X, y) = tiny_network(reader_blocks=12), random_task(tasks=1, context=500)
    cache = prepare_for_inference(model, "cpu", torch.float32).encode_context(X[:, :500], y)
    assert held_bytes(cache) < context_bytes(model, 5)(500) < 2 * held_bytes(cache)


@pytest.mark.parametrize(("hardware", "expected"), [(True, torch.bfloat16), (False, torch.float32)])
def test_auto_precision_follows_the_hardware(monkeypatch, hardware, expected):
    monkeypatch.setattr(cpu, "has_bfloat16", lambda: hardware)
    monkeypatch.setattr(torch.backends.mkldnn, "is_available", lambda: True)
    assert resolve_precision("auto", "cpu") == expected
    assert resolve_precision("bfloat16", "cpu") == torch.bfloat16


@pytest.mark.skipif(library.obstacle() is not None, reason="needs the C kernels")
@pytest.mark.parametrize("reader", READERS)
def test_int16_inference_is_near_float32_and_treats_each_query_alone(reader):
    model, (X, y) = tiny_network(reader=reader, reader_heads=1), random_task(context=200, queries=21, features=7)
    fast = prepare_for_inference(model, "cpu", torch.int16)
    with torch.inference_mode():
        cache, exact = fast.encode_context(X[:, :200], y, torch.tensor(WIDTHS)), model(X, y, torch.tensor(WIDTHS))
        logits = fast.predict(cache, X[:, 200:])
        assert 0 < (logits.softmax(2) - exact.softmax(2)).abs().max() < 1e-3
        assert_close(fast.predict(cache, X[:, 200:].flip(1)).flip(1), logits, tolerance=1e-6)
    assert all(getattr(module, "integers", None) is None for module in model.modules())


def test_auto_is_int16_for_wide_models_on_cpus_that_have_nothing_better(monkeypatch):
    monkeypatch.setattr(cpu, "has_bfloat16", lambda: False)
    monkeypatch.setattr(library, "obstacle", lambda: None)
    assert resolve_precision("auto", "cpu", ModelConfig()) == torch.int16
    assert resolve_precision("auto", "cpu", ModelConfig(width=32)) == torch.float32
    monkeypatch.setattr(library, "obstacle", lambda: "install gcc")
    assert resolve_precision("auto", "cpu", ModelConfig()) == torch.float32
    with pytest.raises(InputError, match="install gcc"):
        resolve_precision("int16", "cpu")


def test_an_unknown_precision_is_refused():
    with pytest.raises(InputError, match="'float32' or 'bfloat16', not 'fp16'"):
        resolve_precision("fp16", "cpu")

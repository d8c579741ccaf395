"""Each C kernel against torch in float64, on odd sizes and several threads, and what happens without a compiler."""

import os
import random
from types import SimpleNamespace

import pytest
import torch
from torch.nn import functional

from somtab.config.model import MambaConfig
from somtab.model.fast import bfloat16, cpu
from somtab.model.fast.mamba import mamba
from somtab.model.fast.native import library, operations
from somtab.model.fast.native.operations import Weights
from somtab.model.paper.attention import KeysValues, softmax_attention
from somtab.model.paper.mamba import Mamba2
from tests.model.tiny import assert_close, gradients, scramble

pytestmark = pytest.mark.skipif(library.obstacle() is not None, reason=str(library.obstacle()))


def built(wide, dots):
    """The kernels as they are compiled for one kind of CPU."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cpu, "has_avx512", lambda: wide)
        patch.setattr(cpu, "has_integer_dots", lambda: dots)
        return library._library.__wrapped__()


@pytest.fixture(scope="module", params=["AVX2", "AVX-512"])
def build(request):
    wide = request.param == "AVX-512"
    if wide and not cpu.has_avx512():
        pytest.skip("this CPU has no AVX-512")
    return built(wide, wide and cpu.has_integer_dots())


@pytest.fixture(params=range(12))
def size(request, monkeypatch, build):
    """Draws sizes around the kernels' tile edges. Every third seed cuts the work into three shares."""
    monkeypatch.setattr(library, "_library", lambda: build)
    torch.manual_seed(request.param)
    if request.param % 3 == 0:
        monkeypatch.setattr(operations, "shares", lambda count, work: 3)
    draw = random.Random(request.param)
    return lambda most: draw.choice(
        [n for n in (1, 2, 3, 4, 7, 8, 9, 10, 15, 16, 17, 24, 32, 33, 48, 64, 97, 200, 300) if n <= most]
    )


def dense(x, weight, bias, gelu=False, plus=None):
    return operations.chain(x, first=Weights(weight, bias), gelu=gelu, plus=plus)


def norm(x, weight, bias, epsilon):
    return operations.chain(x, Weights(weight, bias), epsilon=epsilon)


def agree(fast, plain, *shapes):
    inputs = [torch.randn(shape, requires_grad=True) for shape in shapes]
    results = []
    for outputs in (fast(*inputs), plain(*(x.double() for x in inputs))):
        outputs = outputs if isinstance(outputs, tuple) else (outputs,)
        results.append((outputs, torch.autograd.grad(sum(y.sin().sum() for y in outputs), inputs)))
    assert_close(*results)


def test_dense(size):
    rows, inputs, outputs = size(300), size(300), size(300)
    shapes, scale = [(2, rows, inputs), (outputs, inputs), (outputs,)], inputs**-0.5
    agree(lambda x, w: dense(x, w * scale, None), lambda x, w: x @ w.T * scale, *shapes[:2])
    agree(
        lambda x, w, b, plus: dense(x, w * scale, b, True, plus),
        lambda x, w, b, plus: functional.gelu(x @ w.T * scale + b) + plus,
        *shapes,
        (size(2), rows, outputs),
    )


def test_a_whole_feed_forward_layer(size):
    width, hidden = size(200) + 2, size(300)

    def fast(x, gain, shift, up, up_bias, down, down_bias):
        layers = Weights(up / width, up_bias), Weights(down / hidden, down_bias)
        return operations.chain(x, Weights(gain, shift), *layers, True, x, 1e-2)

    def plain(x, gain, shift, up, up_bias, down, down_bias):
        normal = functional.layer_norm(x, [width], gain, shift, 1e-2)
        return x + functional.gelu(normal @ up.T / width + up_bias) @ down.T / hidden + down_bias

    agree(fast, plain, (size(200), width), (width,), (width,), (hidden, width), (hidden,), (width, hidden), (width,))


@torch.no_grad()
def test_integer_products_keep_three_digits_and_never_overflow(size):
    inputs = size(300) + 500 * (size(2) - 1)
    weight = torch.randn(size(300), inputs)
    # Rows along the weights give the largest sums. The others are far apart in size, or zero.
    x = torch.cat([weight, -weight, torch.randn(3, inputs) * torch.tensor([[1e-6], [1e6], [0]])])
    found = operations.chain(x, first=Weights(weight, None, operations.round_weights(weight)))
    bound = 1e-4 * x.norm(dim=1, keepdim=True) * weight.norm(dim=1)
    assert ((found - x @ weight.T).abs() <= bound).all()
    assert not torch.equal(found, dense(x, weight, None))


@torch.no_grad()
@pytest.mark.parametrize("sharpness", [0.0, 0.1, 1.0])
def test_integer_attention(size, sharpness):
    width, keys = size(64), size(300) + 400 * (size(2) - 1)
    q, k, v = torch.randn(2, 2, size(200), width), torch.randn(2, 2, keys, width), torch.randn(2, 2, keys, width)
    v[..., 0] = 1  # With even weights, this is the largest sum there can be.
    found, expected = (operations.attend(q, k, v, sharpness, integers=integers)[0] for integers in (True, False))
    assert_close(found, expected, tolerance=4e-3)


@torch.no_grad()
@pytest.mark.slow
@pytest.mark.skipif(not cpu.has_integer_dots(), reason="this CPU has no VNNI")
def test_integers_give_the_same_bits_with_and_without_vnni(monkeypatch):
    torch.manual_seed(0)
    x, weight, results = torch.randn(2, 2, 203, 65), torch.randn(49, 65), []
    for build in [built(True, dots) for dots in (False, True)]:
        monkeypatch.setattr(library, "_library", lambda build=build: build)
        y = operations.chain(x, first=Weights(weight, None, operations.round_weights(weight)))
        results.append(operations.attend(y, y, y, 0.001, integers=True)[0])
    assert torch.equal(*results)


@torch.no_grad()
@pytest.mark.parametrize("integers", [False, True])
def test_a_query_gets_the_same_bits_in_any_company(size, integers):
    width = size(64)
    q, (k, v) = torch.randn(1, 2, 300, width), torch.randn(2, 1, 2, size(300), width)
    together, first, count = operations.attend(q, k, v, 0.3, integers=integers), size(17), size(64)
    alone = operations.attend(q[:, :, first : first + count], k, v, 0.3, integers=integers)
    assert all(torch.equal(some, every[:, first : first + count]) for some, every in zip(alone, together, strict=True))


@torch.no_grad()
def test_every_way_of_attention_in_bfloat16(size):
    width, heads, queries, keys = 4 * size(17), size(3), size(200), size(300)
    q = torch.randn(size(2), queries, heads, width).bfloat16().transpose(1, 2)
    sources = KeysValues(*torch.randn(2, 2, keys, heads, width).bfloat16().transpose(2, 3))
    expected = softmax_attention(q.double(), KeysValues(*(x.double() for x in sources)))
    for way in bfloat16.ways(width):
        found = way(q, sources)
        assert_close(found, expected, tolerance=3e-2)
        assert (found - expected).norm() < 1e-2 * expected.norm()
    assert torch.equal(way(q.flip(2), sources).flip(1), found)  # A query's place changes no bit.
    sources.keys_GHLP[0, 0, -1, 0] = torch.nan
    assert way(q, sources)[0, :, 0].isnan().all() and bfloat16.fastest(16) in bfloat16.ways(16)


def test_gelu_is_exact_over_its_whole_range():
    x = torch.cat([torch.linspace(-12, 12, 9999), torch.tensor([-1e30, -1e4, 1e4, 1e30])]).unsqueeze(1)
    assert_close(dense(x, torch.ones(1, 1), None, True), functional.gelu(x.double()), tolerance=5e-7)


def test_norms(size):
    width = size(300) + 2
    shapes = [(size(97), width), (width,), (width,)]
    agree(
        lambda x, w, b: norm(x + 3, w, b, 1e-2),
        lambda x, w, b: functional.layer_norm(x + 3, [width], w, b, 1e-2),
        *shapes,
    )
    agree(
        lambda x, w: norm(x, w, None, 1e-2),
        lambda x, w: functional.rms_norm(x, [width], w, 1e-2),
        *shapes[:2],
    )


@pytest.mark.parametrize("ragged", [False, True])
def test_attention(size, ragged):
    heads, queries, keys, width = size(3), size(33), size(300) + 190 * (size(2) - 1), size(33)
    lengths = torch.randint(1, keys + 1, (3,)) if ragged else None

    def plain(q, k, v):
        scores = q @ k.mT * 0.4
        if ragged:
            scores = scores.masked_fill(torch.arange(keys) >= lengths.view(3, 1, 1, 1), -torch.inf)
        return (scores.softmax(3) @ v).transpose(1, 2), scores.logsumexp(3).mT

    shapes = [(3, heads, length, width) for length in (queries, keys, keys)]
    agree(lambda q, k, v: operations.attend(q, k, v, 0.4, lengths), plain, *shapes)


def test_mamba(size):
    layer = scramble(Mamba2(12, MambaConfig(state=size(17), head_size=[3, 8, 12, 24][size(4) - 1], conv=size(7))))
    tokens = torch.randn(size(4), size(64), 12)
    found, expected = mamba(layer, tokens), layer(tokens)
    assert not torch.equal(found, expected)
    assert_close(found, expected)
    assert_close(gradients(layer, found), gradients(layer, expected), tolerance=3e-4)


def test_newton_schulz(size):
    start = functional.normalize(torch.randn(2, size(64), size(300)), dim=(1, 2))
    x = start.double()
    for _ in range(3):
        gram = x @ x.mT
        x = 3 * x - 4 * gram @ x + 2 * gram @ gram @ x
    assert_close(operations.newton_schulz(start, 3, (3, -4, 2)), x)


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_a_value_that_is_not_finite_is_never_hidden(bad):
    x, one = torch.randn(1, 1, 5, 8), torch.ones(8)
    x[0, 0, 2, 3] = bad
    clean = torch.ones_like(x)
    assert not dense(x, torch.eye(8), None, True).isfinite().all()
    assert not norm(x, one, one, 1e-5).isfinite().all()
    for inputs in ((x, clean, clean), (clean, x, clean), (clean, clean, x)):
        assert not operations.attend(*inputs, 1.0)[0].isfinite().all()


def test_sizes_that_do_not_fit_never_reach_c():
    with pytest.raises(ValueError, match=r"of 3 .* was given 4"):
        dense(torch.ones(2, 4), torch.ones(5, 3), None)
    with pytest.raises(ValueError, match=r"of 3 .* was given 4"):
        norm(torch.ones(2, 4), torch.ones(3), None, 1e-5)
    with pytest.raises(ValueError, match="do not fit"):
        operations.attend(torch.ones(2, 1, 4, 4), torch.ones(1, 1, 4, 4), torch.ones(1, 1, 4, 4), 1.0)


def test_a_missing_or_broken_compiler_is_named(monkeypatch, tmp_path):
    monkeypatch.setenv("SOMTAB_CACHE", str(tmp_path))
    monkeypatch.setenv("CC", "no-such-compiler")
    assert "install gcc" in library._library.__wrapped__()
    monkeypatch.setenv("CC", "false")
    with pytest.warns(UserWarning, match="did not build.*SOMTAB_NATIVE=0"):
        assert "did not build" in library._library.__wrapped__()
    assert not list(tmp_path.iterdir())


def test_the_cache_serves_a_machine_without_a_compiler(monkeypatch):
    if not list(library.cache_folder().glob("kernels/*.so")):
        pytest.skip("the cache is read-only")
    monkeypatch.setenv("CC", "no-such-compiler")
    assert library._library.__wrapped__().chain


def test_a_truncated_library_is_never_loaded(monkeypatch, tmp_path):
    (tmp_path / "kernels").mkdir()
    for kept in library.cache_folder().glob("kernels/*.so"):
        (tmp_path / "kernels" / kept.name).write_bytes(kept.read_bytes()[:8192])
    monkeypatch.setenv("SOMTAB_CACHE", str(tmp_path))
    monkeypatch.setenv("CC", "no-such-compiler")
    assert "install gcc" in library._library.__wrapped__()  # It goes on to build another.


def test_a_cache_that_forbids_code_is_named_and_nothing_is_compiled(monkeypatch, tmp_path):
    monkeypatch.setenv("SOMTAB_CACHE", str(tmp_path))
    monkeypatch.setattr(os, "statvfs", lambda path: SimpleNamespace(f_flag=os.ST_NOEXEC))
    assert "mounted noexec: set SOMTAB_CACHE" in library._library.__wrapped__()
    assert not list(tmp_path.iterdir())

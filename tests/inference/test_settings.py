"""Whatever the calling program has told torch, the answers are the same, and its settings come back."""

import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from somtab import SOMTabClassifier
from somtab.inference.sources import PACKAGED
from somtab.model.fast.native import library
from somtab.model.settings import standard_settings

X = np.random.default_rng(0).normal(size=(100, 3))


@contextmanager
def changed(setter, value, usual):
    setter(value)
    try:
        yield
    finally:
        setter(usual)


def backend_precision(value):
    torch.backends.fp32_precision = value


def state():
    kernels = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul, torch.backends.mkldnn.conv
    modes = torch.is_grad_enabled(), torch.is_autocast_enabled("cpu"), torch.are_deterministic_algorithms_enabled()
    return torch.get_default_dtype(), torch.get_default_device(), [k.fp32_precision for k in kernels], modes


SETTINGS = {
    "float64": lambda: changed(torch.set_default_dtype, torch.float64, torch.float32),
    "bfloat16": lambda: changed(torch.set_default_dtype, torch.bfloat16, torch.float32),
    "default device": lambda: changed(torch.set_default_device, "meta", None),
    "device block": lambda: torch.device("meta"),
    "backend precision": lambda: changed(backend_precision, "tf32", "none"),
    "matmul precision": lambda: changed(torch.set_float32_matmul_precision, "medium", "highest"),
    "autocast": lambda: torch.autocast("cpu"),
    "no gradients": torch.no_grad,
    "inference mode": torch.inference_mode,
    "deterministic": lambda: changed(torch.use_deterministic_algorithms, True, False),
    "no oneDNN": lambda: changed(lambda on: setattr(torch.backends.mkldnn, "enabled", on), False, True),
    "hook on every layer": lambda: torch.nn.modules.module.register_module_forward_hook(lambda *_: None),
    "NumPy raises": lambda: np.errstate(all="raise"),
}


def answers(model=None, precision="float32"):
    return SOMTabClassifier(model, 1, precision).fit(X[:70], X[:70, 0] > 0).predict_proba(X[70:])


@pytest.mark.slow
@pytest.mark.parametrize("name", SETTINGS)
def test_a_global_setting_changes_nothing_and_is_left_as_it_was(name, tmp_path):
    not_yet_loaded = shutil.copytree(PACKAGED, tmp_path / "model")
    with SETTINGS[name]():
        before = state()
        found = answers(not_yet_loaded)
        assert state() == before
    # Without oneDNN other kernels round otherwise, and the solve for a noiseless task magnifies that.
    assert_allclose(found, answers(), atol=2e-3 if name == "no oneDNN" else 1e-5)


@pytest.mark.parametrize("precision", ["float32", "bfloat16", "int16"])
@pytest.mark.parametrize("name", SETTINGS)
def test_a_setting_at_the_first_load_leaves_no_trace_in_later_answers(name, precision, tiny_model, tmp_path):
    if precision == "int16" and (reason := library.obstacle()):
        pytest.skip(reason)
    not_yet_loaded = shutil.copytree(tiny_model, tmp_path / "model")
    with SETTINGS[name]():
        answers(not_yet_loaded, precision)
    assert_array_equal(answers(not_yet_loaded, precision), answers(tiny_model, precision))


@pytest.mark.parametrize("name", ["backend precision", "matmul precision"])
def test_a_gpu_would_multiply_in_full_precision(name):
    with SETTINGS[name]():
        with standard_settings():
            assert torch.backends.cuda.matmul.fp32_precision == "ieee"
        assert name == "backend precision" or torch.get_float32_matmul_precision() == "medium"


def test_threads_that_overlap_restore_the_default_type_once():
    expected = answers()
    with SETTINGS["float64"](), ThreadPoolExecutor(3) as pool:
        assert_allclose(list(pool.map(answers, [None] * 6)), [expected] * 6, atol=1e-5)
        assert torch.get_default_dtype() == torch.float64


@pytest.mark.slow
def test_settings_made_before_the_import_change_nothing_either():
    code = (
        "import torch; torch.set_default_dtype(torch.float64); torch.set_default_device('meta')\n"
        "from tests.inference.test_settings import answers; print(answers()[:, 0].tolist())"
    )
    found = subprocess.check_output([sys.executable, "-c", code], text=True, cwd=PACKAGED.parents[2])
    assert_allclose(np.array(found.strip("[]\n").split(","), dtype=float), answers()[:, 0], atol=1e-5)


def test_prediction_keeps_attention_away_from_cudnn_and_then_gives_it_back(tiny_model):
    seen = set()
    classifier = SOMTabClassifier(tiny_model, n_estimators=1)
    with torch.nn.modules.module.register_module_forward_pre_hook(
        lambda *_: seen.add(torch.backends.cuda.cudnn_sdp_enabled())
    ):
        classifier.fit(np.arange(40.0).reshape(20, 2), [0, 1] * 10).predict(np.ones((2, 2)))
    assert seen == {False} and torch.backends.cuda.cudnn_sdp_enabled()

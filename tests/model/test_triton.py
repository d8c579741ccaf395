"""mamba-ssm's real kernels on a CPU: interpreted against plain torch, and compiled for an A100.

`make soak` puts Triton and mamba-ssm's source in a folder beside the environment, since no other test may see them.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SOURCES = Path(os.environ.get("SOMTAB_CUDA_SOURCES", Path(sys.prefix) / "cuda-sources"))
A100_SHARED_BYTES = 163 * 1024

pytestmark = [pytest.mark.soak, pytest.mark.skipif(not SOURCES.is_dir(), reason="run `make soak` to fetch Triton")]


def check(kind, precision, cache, **variables):
    inherited = {name: value for name, value in os.environ.items() if name != "TRITON_CACHE_DIR"}
    variables |= {
        "PYTHONPATH": f"{ROOT}{os.pathsep}{SOURCES}",
        "SOMTAB_CACHE": str(cache),
        "TRITON_F32_DEFAULT": "ieee",
    }
    command = [sys.executable, "-m", "tests.model.triton_checks", kind, precision]
    done = subprocess.run(command, env=inherited | variables, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_the_interpreted_kernels_agree_with_plain_torch(tmp_path):
    assert 0 < check("interpret", "float32", tmp_path, TRITON_INTERPRET="1")["error"] < 1e-4


@pytest.mark.parametrize("precision", ["float32", "bfloat16"])
def test_few_kernels_compile_for_an_a100_fit_it_and_are_kept(tmp_path, precision):
    kernels = check("compile", precision, tmp_path)["kernels"]
    print(*kernels, sep="\n")
    assert 12 <= len(kernels) <= 20
    assert max(shared for _, shared, _ in kernels) <= A100_SHARED_BYTES
    assert len(list(tmp_path.glob("triton/*/*.cubin"))) == len(kernels)

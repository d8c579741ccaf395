"""The GPU check, on a CPU: that it runs, and that it can fail."""

import os

import pytest
import torch

from benchmarks import gpu_check
from somtab.errors import SomtabError


def die(name, device):
    os._exit(3)


def test_a_difference_or_a_nan_fails():
    for found in (1.1, torch.nan):
        with pytest.raises(SomtabError, match="difference in the gradient"):
            gpu_check._within("gradient", torch.tensor([found]), torch.ones(1), 0.05)


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_without_a_gpu_it_says_so():
    with pytest.raises(SystemExit, match="sees no GPU"):
        gpu_check.main([])


@pytest.mark.soak
def test_every_check_passes_and_a_crash_is_reported(tmp_path, monkeypatch):
    checks = gpu_check.CHECKS
    monkeypatch.setattr(gpu_check, "CHECKS", [(die, "paper"), *checks])
    assert gpu_check.main(["--device", "cpu", "--out", str(tmp_path / "report.md")]) == 1
    report = (tmp_path / "report.md").read_text()
    assert "its process died" in report and report.count("**passed**") == len(checks), report

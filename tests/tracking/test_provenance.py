"""The commit of an installed package, the fingerprint of the code, and the system metrics."""

import json
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy
import pytest

from somtab.tracking import provenance
from somtab.tracking.provenance import code_fingerprint, describe_drift
from somtab.tracking.system_metrics import SystemMetrics

ROOT = Path(__file__).parents[2]


def fingerprint_of(folder, monkeypatch, **files):
    folder.mkdir()
    for name, content in files.items():
        (folder / f"{name}.py").write_bytes(content)
    monkeypatch.setattr(provenance, "_PACKAGE", folder)
    return code_fingerprint()


def test_the_fingerprint_follows_the_source_and_not_its_place_or_line_endings(tmp_path, monkeypatch):
    first = fingerprint_of(tmp_path / "first", monkeypatch, a=b"x = 1\n")
    assert first["numpy"] == numpy.__version__
    assert describe_drift(first, fingerprint_of(tmp_path / "copy", monkeypatch, a=b"x = 1\r\n")) is None
    assert describe_drift(first, fingerprint_of(tmp_path / "renamed", monkeypatch, b=b"x = 1\n"))
    edited = fingerprint_of(tmp_path / "edited", monkeypatch, a=b"x = 2\n")
    assert describe_drift(first, edited) == f"code {edited['code']} instead of {first['code']}"
    assert describe_drift(first, first | {"numpy": "1.0"}) == f"numpy 1.0 instead of {numpy.__version__}"
    assert describe_drift({}, first) is None


@pytest.mark.slow
def test_a_built_package_knows_its_commit_without_git(tmp_path, monkeypatch):
    source = tmp_path / "source"
    for name in (
        "pyproject.toml",
        "hatch_build.py",
        "README.md",
        "LICENSE",
        "somtab/__init__.py",
        "configs/smoke.yaml",
    ):
        (source / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, source / name)

    def git(*arguments):
        who = ("-c", "user.name=test", "-c", "user.email=test@example.com")
        return subprocess.check_output(["git", *who, *arguments], cwd=source, text=True).strip()

    def installed(name):
        """As pip does it: the build back end makes a wheel, which is unpacked."""
        build = "import sys, hatchling.build; hatchling.build.build_wheel(sys.argv[1])"
        subprocess.run([sys.executable, "-c", build, tmp_path / name], cwd=source, check=True)
        zipfile.ZipFile(next((tmp_path / name).glob("*.whl"))).extractall(tmp_path / name)
        monkeypatch.setattr(provenance, "_PACKAGE", tmp_path / name / "somtab")
        return provenance.code_version()

    monkeypatch.delenv("SOMTAB_COMMIT", raising=False)
    assert installed("unknown") == (None, None)
    git("init", "-q")
    git("add", ".")
    git("commit", "-qm", "first")
    git("tag", "-am", "a release", "v1")
    assert installed("clean") == (git("rev-parse", "HEAD"), False)
    monkeypatch.setenv("SOMTAB_COMMIT", "abc123-dirty")
    assert installed("image") == ("abc123", True)


def test_system_metrics_come_at_once_and_then_at_intervals():
    system = SystemMetrics(seconds_between=3600)
    values = system.sample()
    assert 0 < values["system/system_memory_usage_percentage"] <= 100
    assert json.loads(json.dumps(values)) == values
    assert system.sample() == {}


@pytest.mark.slow
def test_system_metrics_have_mlflows_names():
    from mlflow.system_metrics.metrics.cpu_monitor import CPUMonitor
    from mlflow.system_metrics.metrics.disk_monitor import DiskMonitor

    monitors = CPUMonitor(), DiskMonitor()
    for monitor in monitors:
        monitor.collect_metrics()
    assert set(SystemMetrics().sample()) <= {f"system/{name}" for monitor in monitors for name in monitor.metrics}

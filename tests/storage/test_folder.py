"""The same behaviour from a disk and from S3."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from somtab.errors import InputError
from somtab.storage.folder import open_folder


@pytest.fixture(params=["disk", pytest.param("s3", marks=pytest.mark.cluster)])
def folder(request, tmp_path):
    root = tmp_path if request.param == "disk" else request.getfixturevalue("s3").uri
    return open_folder(f"{root}/some/run")


def test_a_folder_that_was_never_written_is_empty(folder, tmp_path):
    assert folder.names() == []
    assert folder.sizes() == {}
    assert not folder.exists("a")
    folder.remove("a")
    with pytest.raises(FileNotFoundError, match="some/run/a"):
        folder.read("a")
    with pytest.raises(FileNotFoundError, match="some/run"):
        folder.download(tmp_path / "copy")


def test_a_write_replaces_the_file(folder):
    folder.write("sub/a", b"a long first version")
    (folder / "sub").write("a", b"second")
    assert folder.read("sub/a") == b"second"
    assert folder.sizes() == {"sub/a": 6}


@pytest.mark.parametrize(("start", "length"), [(0, 3), (4, 2), (8, 5), (10, 1), (3, 0)])
def test_a_range_is_a_slice(folder, start, length):
    folder.write("a", b"0123456789")
    assert folder.read_range("a", start, length) == b"0123456789"[start : start + length]


def test_names_that_begin_alike_are_kept_apart(folder):
    for name in ("step-1/a", "step-1/deep/b", "step-10/a", "step-1.txt"):
        folder.write(name, b"x")
    assert folder.names() == ["step-1", "step-1.txt", "step-10"]
    assert folder.exists("step-1")
    assert not folder.exists("step")
    folder.remove("step-1")
    assert sorted(folder.sizes()) == ["step-1.txt", "step-10/a"]


def test_write_new_keeps_the_first_content(folder):
    assert folder.write_new("lock", b"first")
    assert not folder.write_new("lock", b"first")
    assert not folder.write_new("lock", b"second")
    assert folder.read("lock") == b"first"


def test_one_of_many_racing_writers_wins(tmp_path):
    folder = open_folder(tmp_path)
    with ThreadPoolExecutor(8) as pool:
        won = list(pool.map(lambda i: folder.write_new("lock", bytes([i])), range(8)))
    assert sum(won) == 1
    assert folder.read("lock") == bytes([won.index(True)])


def test_a_tree_survives_upload_and_download(folder, tmp_path):
    source = open_folder(tmp_path / "source")
    source.write("a", b"one")
    source.write("sub/é b", b"")
    folder.upload(source.uri)
    folder.download(tmp_path / "copy")
    assert open_folder(tmp_path / "copy").sizes() == {"a": 3, "sub/é b": 0}
    assert (tmp_path / "copy/a").read_bytes() == b"one"


def test_a_used_folder_can_be_sent_to_another_process(folder):
    folder.write("a", b"x")
    assert pickle.loads(pickle.dumps(folder)).read("a") == b"x"


@pytest.mark.parametrize("name", ["", ".", "..", "../other", "/etc", "a//b"])
def test_a_name_cannot_leave_its_folder(folder, name):
    with pytest.raises(InputError, match="plain sub-path"):
        folder.remove(name)


def test_addresses_are_absolute_and_tidy(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert open_folder("runs/").uri == f"{tmp_path}/runs"
    assert open_folder(f"file://{tmp_path}/runs") == open_folder(Path("runs"))
    assert open_folder("s3://bucket//runs/").uri == "s3://bucket/runs"
    assert open_folder(Path("s3://bucket/runs")).uri == "s3://bucket/runs"
    assert (open_folder("s3://bucket") / "runs").uri == "s3://bucket/runs"


@pytest.mark.parametrize(
    "uri",
    [
        "",
        "s3://",
        "gs://bucket/runs",
        "https://me:hunter2@127.0.0.1/runs",
        "s3://KEY:hunter2@bucket/runs",
        "s3://KEY:hun/hunter2@bucket/runs",
        "s3://bucket/runs?secret_key=hunter2",
    ],
)
def test_a_bad_address_is_refused_without_showing_its_secret(uri):
    with pytest.raises(InputError) as caught:
        open_folder(uri)
    assert "hunter2" not in str(caught.value)

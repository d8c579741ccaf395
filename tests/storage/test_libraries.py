"""Why storage is not built on pyarrow's or fsspec's file systems. If one of these fails, the library has caught up."""

import contextlib
import os

import pytest
from pyarrow import fs

from somtab.storage.folder import StorageError, open_folder


@pytest.fixture
def arrow_s3(s3):
    return fs.S3FileSystem(
        access_key="testing", secret_key="testing", region="us-east-1", endpoint_override=s3.endpoint
    )


@pytest.mark.parametrize("library", ["pyarrow", "fsspec"])
def test_on_a_disk_a_reader_sees_a_file_that_is_being_replaced_empty(tmp_path, library):
    path = tmp_path / "status.json"
    path.write_bytes(b"old")
    if library == "pyarrow":
        stream = fs.LocalFileSystem().open_output_stream(str(path))
    else:
        stream = pytest.importorskip("fsspec").open(str(path), "wb")
    with stream:
        assert path.read_bytes() == b""


def test_fsspecs_transactions_do_not_wait_for_the_disk(tmp_path, monkeypatch):
    flushed = []
    monkeypatch.setattr(os, "fsync", flushed.append)
    local = pytest.importorskip("fsspec").filesystem("file")
    with local.transaction:
        local.pipe_file(str(tmp_path / "theirs"), b"new")
    assert not flushed
    open_folder(tmp_path).write("ours", b"new")
    assert flushed


@pytest.mark.cluster
def test_in_s3_pyarrow_publishes_an_interrupted_write_over_the_old_file(s3, arrow_s3):
    folder = open_folder(s3.uri)
    folder.write("lock", b"held by another job")
    with contextlib.suppress(KeyboardInterrupt), arrow_s3.open_output_stream(f"{s3.uri[5:]}/lock") as stream:
        stream.write(b"half")
        raise KeyboardInterrupt
    assert folder.read("lock") == b"half"


@pytest.mark.cluster
def test_pyarrow_takes_a_mistyped_bucket_for_a_run_that_has_not_begun(arrow_s3):
    assert arrow_s3.get_file_info("absent/run/run.json").type == fs.FileType.NotFound
    with pytest.raises(StorageError, match="no bucket"):
        open_folder("s3://absent/run").exists("run.json")

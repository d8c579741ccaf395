"""A full disk, and an S3 service that fails."""

import errno
import os
import pickle
import socket

import pytest

from somtab.errors import InputError
from somtab.storage import s3 as s3_module
from somtab.storage.atomic import atomic_write
from somtab.storage.folder import StorageError, open_folder


def fill_disk(monkeypatch, writes):
    """Make the next `writes` fail when they are flushed, as on a full disk."""
    fsync, left = os.fsync, [writes]

    def full(descriptor):
        left[0] -= 1
        if left[0] >= 0:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", full)


def test_a_full_disk_is_named_and_the_old_file_stays(tmp_path, monkeypatch):
    folder = open_folder(tmp_path, patience=0.1)
    folder.write("a", b"old")
    fill_disk(monkeypatch, writes=100)
    with pytest.raises(StorageError, match=r"the disk is full.*Gave up after"):
        folder.write("a", b"new")
    assert os.listdir(tmp_path) == ["a"]
    assert folder.read("a") == b"old"


def test_a_write_goes_through_once_there_is_space(tmp_path, monkeypatch, caplog):
    fill_disk(monkeypatch, writes=1)
    open_folder(tmp_path).write("a", b"new")
    assert (tmp_path / "a").read_bytes() == b"new"
    assert "Trying again" in caplog.text


def test_a_file_in_the_way_is_named(tmp_path):
    (tmp_path / "runs").touch()
    with pytest.raises(StorageError, match="a file stands where a folder is needed"):
        open_folder(tmp_path / "runs").write("a", b"")


def test_what_a_killed_writer_left_is_hidden_and_can_be_discarded(tmp_path):
    (tmp_path / ".1f.partial").touch()
    (tmp_path / "a").touch()
    folder = open_folder(tmp_path)
    assert folder.names() == list(folder.sizes()) == ["a"]
    folder.discard_partial()
    assert os.listdir(tmp_path) == ["a"]


def test_atomic_write_keeps_links_permissions_and_pipes(tmp_path):
    real, link, pipe = tmp_path / "real", tmp_path / "link", tmp_path / "pipe"
    real.touch(mode=0o600)
    link.symlink_to(real)
    atomic_write(link, b"new")
    assert (real.read_bytes(), real.stat().st_mode & 0o777) == (b"new", 0o600)
    os.mkfifo(pipe)
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    atomic_write(pipe, b"piped")
    assert os.read(reader, 10) == b"piped"
    os.close(reader)


def test_write_new_needs_no_hard_links(tmp_path, monkeypatch):
    def refuse(*paths):
        raise OSError(errno.EOPNOTSUPP, "no links here")

    monkeypatch.setattr(os, "link", refuse)
    folder = open_folder(tmp_path)
    assert [folder.write_new("a", data) for data in (b"1", b"2")] == [True, False]
    assert folder.read("a") == b"1"


@pytest.mark.parametrize("value", ["soon", "-1", "inf", "nan"])
def test_patience_must_be_bounded(monkeypatch, value):
    monkeypatch.setenv("SOMTAB_STORAGE_PATIENCE", value)
    with pytest.raises(InputError, match="SOMTAB_STORAGE_PATIENCE"):
        open_folder("runs")


@pytest.mark.cluster
class TestS3:
    def test_a_short_outage_is_ridden_out(self, s3):
        folder = open_folder(s3.uri)
        with s3.failing(requests=2):
            folder.write("a", b"data")
        assert folder.read("a") == b"data"

    def test_a_garbled_answer_is_tried_again(self, s3):
        folder = open_folder(s3.uri)
        folder.write("a", b"data")
        with s3.failing(requests=1, status=200, code="<"):
            assert folder.names() == ["a"]

    def test_a_new_worker_is_patient_with_an_endpoint_that_answered_the_driver(self, s3, monkeypatch):
        folder = open_folder(s3.uri)
        folder.write("a", b"data")
        sent = pickle.dumps(folder)
        monkeypatch.setattr(s3_module, "_answered", set())
        monkeypatch.setattr(s3_module, "_FIRST_CONTACT_PATIENCE", 0)
        with s3.failing(requests=1), pytest.raises(StorageError):
            folder.read("a")
        s3_module._answered.clear()
        with s3.failing(requests=1):
            assert pickle.loads(sent).read("a") == b"data"

    def test_a_long_outage_ends_in_a_clear_error(self, s3):
        folder = open_folder(s3.uri, patience=0.3)
        folder.write("a", b"old")
        with s3.failing(), pytest.raises(StorageError, match=r"cannot write s3://.*/a: .* 503"):
            folder.write("a", b"new")
        assert folder.read("a") == b"old"

    def test_an_outage_is_never_taken_for_an_empty_folder(self, s3):
        folder = open_folder(s3.uri, patience=0)
        for look in (folder.names, folder.sizes, lambda: folder.exists("a")):
            with s3.failing(), pytest.raises(StorageError):
                look()

    def test_write_new_knows_its_own_write_when_the_answer_was_lost(self, s3):
        with s3.failing(requests=1, carried_out=True):
            assert open_folder(s3.uri).write_new("lock", b"mine")

    def test_denied_access_is_named_at_once(self, s3):
        before = s3.requests
        with (
            s3.failing(status=403, code="AccessDenied"),
            pytest.raises(StorageError, match="access denied"),
        ):
            open_folder(s3.uri).read("a")
        assert s3.requests == before + 1

    @pytest.mark.parametrize("method", ["read", "exists", "remove"])
    def test_a_missing_bucket_is_named_at_once(self, s3, method):
        before = s3.requests
        with pytest.raises(StorageError, match="no bucket 'absent'"):
            getattr(open_folder("s3://absent/runs"), method)("a")
        assert s3.requests == before + 1

    def test_a_closed_endpoint_is_named_without_its_password(self, s3, monkeypatch):
        with socket.socket() as closed:
            closed.bind(("127.0.0.1", 0))
            host = f"127.0.0.1:{closed.getsockname()[1]}"
            monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://me:hunter2@{host}")
            with pytest.raises(StorageError, match=host) as caught:
                open_folder(s3.uri, patience=0).names()
        assert "hunter2" not in str(caught.value)

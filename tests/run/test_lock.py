import json
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from somtab.errors import InputError
from somtab.run.lock import RunLock, live_token
from somtab.storage.folder import open_folder


@pytest.fixture(params=["disk", pytest.param("s3", marks=pytest.mark.cluster)])
def folder(request, tmp_path):
    return open_folder(tmp_path if request.param == "disk" else request.getfixturevalue("s3").uri) / "run"


def edit_holder(folder, **changes):
    (name,) = (folder / "lock").names()
    holder = json.loads(folder.read(f"lock/{name}"))
    folder.write(f"lock/{name}", json.dumps(holder | changes).encode())


def test_a_held_lock_is_refused_and_a_released_one_is_free(folder):
    first = RunLock(folder, "run")
    with pytest.raises(InputError, match="already running"):
        RunLock(folder, "run")
    assert first.renew() and live_token(folder) == first.token
    first.release()
    assert live_token(folder) is None
    assert RunLock(folder, "run").renew()


def test_the_lock_of_a_dead_process_is_taken_at_once_by_exactly_one(tmp_path):
    folder = open_folder(tmp_path)
    gone = subprocess.Popen([sys.executable, "-c", ""])
    gone.wait()
    RunLock(folder, "run")
    edit_holder(folder, pid=gone.pid)
    assert live_token(folder) is None
    with ThreadPoolExecutor(8) as pool:
        tries = [pool.submit(RunLock, folder, "run", lease=1e6) for _ in range(8)]
    assert sorted(type(attempt.exception()).__name__ for attempt in tries) == ["InputError"] * 7 + ["NoneType"]


def test_a_later_owner_of_the_process_id_is_not_the_holder(folder):
    RunLock(folder, "run")
    edit_holder(folder, birth=-100)
    assert RunLock(folder, "run", lease=1e6).renew()


def test_a_silent_holder_elsewhere_loses_the_lock_and_learns_of_it(folder):
    old = RunLock(folder, "run")
    edit_holder(folder, machine="another")
    new = RunLock(folder, "run", lease=0.2)
    assert not old.renew()
    old.release()
    assert new.renew()


def test_a_beating_holder_elsewhere_keeps_the_lock_whatever_its_clock_says(folder):
    RunLock(folder, "run")
    edit_holder(folder, machine="another", host="far-away", time=0)
    done = threading.Event()

    def beat():
        count = 0
        while not done.wait(0.1):
            edit_holder(folder, time=(count := count + 1))

    holder = threading.Thread(target=beat)
    holder.start()
    try:
        with pytest.raises(InputError, match="on far-away"):
            RunLock(folder, "run", lease=60)
    finally:
        done.set()
        holder.join()

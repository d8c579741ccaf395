"""SciPy fails while another thread is half way through importing torch, so no second thread may be the first to."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

WATCH = """
import sys, threading
from somtab.config.load import load_recipe
recipe = load_recipe("smoke", [f"run.storage={sys.argv[1]}"])

def watch(event, arguments):
    if event == "import" and arguments[0] == "torch":
        print(threading.current_thread().name)

sys.addaudithook(watch)
"""
SCORER = """
from somtab.run.snapshots import SnapshotScorer
from somtab.storage.folder import open_folder
SnapshotScorer(open_folder(sys.argv[1]), recipe, print, print).add(1)
"""
TRIAL = """
from somtab.distributed.tune import trial
from somtab.experiments.study import TrialOrder
trial.pretrain = lambda *_, **__: __import__("torch")
trial.TrialRun(TrialOrder(recipe, [40]), None, "parent").finish()
"""


@pytest.mark.parametrize("script", [SCORER, TRIAL], ids=["scorer", "trial"])
def test_torch_is_imported_before_a_thread_needs_it(script, tmp_path):
    done = subprocess.run([sys.executable, "-c", WATCH + script, tmp_path], capture_output=True, text=True, check=True)
    assert done.stdout.split()[0] == "MainThread"

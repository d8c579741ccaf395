"""One cluster from `cluster/local.py`, started as a user starts it, for the tests of job submission."""

import json
import os
import re
import shlex
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import boto3
import psutil
import pytest

from tests.distributed.shared import wait_for

ROOT = Path(__file__).parents[2]
SECONDS = 900
# Long enough to be caught in mid-run.
RECIPE = "base: smoke\nrun: {steps: 120, checkpoint_every: 100, eval_every: 0}\n"


class Site:
    """The cluster, and a shell that has sourced its settings.

    Its nodes run a Python that has the dependencies, and has somtab only while `install` says so.
    """

    def __init__(self, folder):
        self.folder = folder
        venv.create(folder / "python", symlinks=True)
        self._packages = next(folder.glob("python/lib/*/site-packages"))
        # Python does not follow the .pth files of a folder that a .pth file names, so an editable somtab stays out.
        (self._packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
        (folder / "trial.yaml").write_text(RECIPE)
        self.environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        self.environment["SOMTAB_CACHE"] = str(folder / "cache")
        options = [f"--recipe={folder}/trial.yaml", f"--env-file={folder}/cluster.env", "--prior-cpus=1"]
        self.process = self.start([folder / "python/bin/python", "cluster/local.py", *options], "cluster")

    def wait_until_ready(self):
        wait_for(lambda: "Ready" in self.log("cluster") or self.process.poll() is not None, "the cluster", SECONDS)
        assert self.process.poll() is None, self.log("cluster")
        for command, *words in map(shlex.split, (self.folder / "cluster.env").read_text().splitlines()):
            if command == "export":
                self.environment.update([words[0].split("=", 1)])
            else:
                self.environment = {name: value for name, value in self.environment.items() if name not in words}

    def install(self, installed):
        (self._packages / "somtab.pth").write_text(str(ROOT) if installed else "")

    def start(self, command, name):
        with (self.folder / f"{name}.log").open("wb") as log:
            return subprocess.Popen(command, cwd=ROOT, env=self.environment, stdout=log, stderr=subprocess.STDOUT)

    def log(self, name):
        return (self.folder / f"{name}.log").read_bytes().decode()

    def submit(self, name, line):
        """Start `ray job submit LINE`, with its output in the log `name`."""
        return self.start([Path(sys.executable).with_name("ray"), "job", "submit", *shlex.split(line)], name)

    def finish(self, name, line, status=0):
        assert self.submit(name, line).wait(SECONDS) == status, self.log(name)
        return self.log(name)

    def python(self, *arguments):
        """The output of a Python process in the user's shell."""
        done = subprocess.run(
            [sys.executable, *arguments],
            cwd=ROOT,
            env=self.environment,
            capture_output=True,
            text=True,
            timeout=SECONDS,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    def s3(self):
        session = boto3.session.Session("local", "local", region_name="us-east-1")
        return session.client("s3", endpoint_url=self.environment["AWS_ENDPOINT_URL"])

    def weights(self, run):
        return self.s3().get_object(Bucket="somtab", Key=f"runs/{run}/model/model.safetensors")["Body"].read()

    def status(self, run):
        s3 = self.s3()
        try:
            return json.load(s3.get_object(Bucket="somtab", Key=f"runs/{run}/status.json")["Body"])
        except s3.exceptions.NoSuchKey:
            return {}

    def node(self, name):
        """Every process of a node or a service, from the id that the cluster printed."""
        top = psutil.Process(int(re.search(rf"{name} +process (\d+)", self.log("cluster"))[1]))
        return [top, *top.children(recursive=True)]

    def stop(self):
        self.process.terminate()
        return self.process.wait(SECONDS)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("site"))
    try:
        site.wait_until_ready()
        yield site
    finally:
        site.stop()

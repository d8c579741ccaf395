"""The cloud files cannot be started here, so they are checked against their schemas and against each other."""

import copy
import importlib.metadata
import importlib.resources
import io
import json
import re
import shlex
from pathlib import Path

import jsonschema
import pytest
import yaml
from packaging.requirements import Requirement

from somtab.config.load import load_recipe

ROOT = Path(__file__).parents[2]
CLUSTER = ROOT / "cluster"
KUBERNETES_VERSION = "1.33"
TRAINER_LABEL = {"somtab/role": "train"}

RESOURCES = {
    (resource["kind"], resource["metadata"]["name"]): resource
    for path in sorted(CLUSTER.glob("kubernetes/*.yaml"))
    for resource in yaml.safe_load_all(path.read_text())
}
RAY_CLUSTER = RESOURCES["RayCluster", "somtab"]
GROUPS = [RAY_CLUSTER["spec"]["headGroupSpec"], *RAY_CLUSTER["spec"]["workerGroupSpecs"]]
SETTINGS = RESOURCES["ConfigMap", "somtab"]["data"]
LAUNCHER = yaml.safe_load((CLUSTER / "vm/gcp.yaml").read_text())
LAUNCHER_SETTINGS = dict(
    option.removeprefix("--env=").split("=", 1) for option in LAUNCHER["docker"]["run_options"] if "--env=" in option
)
COMPOSE = yaml.safe_load((CLUSTER / "mlflow/compose.yaml").read_text())


def validate_kubernetes(resource):
    pytest.importorskip("kubernetes_validate").validate(resource, KUBERNETES_VERSION, strict=True)


def validate_autoscaling(config):
    from ray.autoscaler._private.util import fillout_defaults, validate_config

    config = copy.deepcopy(config)
    validate_config(config if config["provider"]["type"] == "kuberay" else fillout_defaults(config))


def kuberay_autoscaling():
    """The RayCluster as Ray's autoscaler reads it."""
    from ray.autoscaler._private.kuberay.autoscaling_config import _derive_autoscaling_config_from_ray_cr

    resource = copy.deepcopy(RAY_CLUSTER)
    resource["metadata"]["namespace"] = "default"
    return _derive_autoscaling_config_from_ray_cr(resource)


def container(resource):
    return resource["template"]["spec"]["containers"][0]


@pytest.mark.parametrize("key", [key for key in RESOURCES if key[0] != "RayCluster"], ids="/".join)
def test_kubernetes_resources_fit_the_strict_schema(key):
    validate_kubernetes(RESOURCES[key])


@pytest.mark.parametrize("group", GROUPS, ids=lambda group: group.get("groupName", "head"))
def test_ray_pods_fit_the_strict_schema_and_get_the_settings(group):
    validate_kubernetes({"apiVersion": "v1", "kind": "Pod", **group["template"]})
    assert {"configMapRef": {"name": "somtab"}} in container(group)["envFrom"]


def test_the_compose_file_fits_the_compose_specification():
    schemas = importlib.resources.files(pytest.importorskip("check_jsonschema")) / "builtin_schemas/vendor"
    jsonschema.validate(COMPOSE, json.loads((schemas / "compose-spec.json").read_text()))


def test_the_schemas_notice_a_mistyped_key():
    with pytest.raises(jsonschema.ValidationError, match="max_worker"):
        validate_autoscaling({**LAUNCHER, "max_worker": 1})
    pod = copy.deepcopy(GROUPS[0]["template"])
    pod["spec"]["containers"][0]["envfrom"] = []
    with pytest.raises(jsonschema.ValidationError, match="envfrom"):
        validate_kubernetes({"apiVersion": "v1", "kind": "Pod", **pod})


@pytest.mark.parametrize(
    ("read", "settings"),
    [(kuberay_autoscaling, SETTINGS), (lambda: LAUNCHER, LAUNCHER_SETTINGS)],
    ids=["kuberay", "vm"],
)
def test_the_node_groups_fit_rays_schema_and_the_papers_recipe(read, settings):
    config, workers = read(), load_recipe("paper").workers
    validate_autoscaling(config)
    head, prior, train = (config["available_node_types"][name] for name in (config["head_node_type"], "prior", "train"))
    assert head["resources"].get("CPU", 0) == 0
    assert (train["resources"]["GPU"], train["labels"]) == (workers.train, TRAINER_LABEL)
    assert not prior.get("labels")
    assert "GPU" not in prior["resources"]
    assert prior["min_workers"] == 0
    assert prior["max_workers"] * prior["resources"]["CPU"] >= workers.prior_max
    cpus, gpus = (
        sum(g["max_workers"] * g["resources"].get(kind, 0) for g in (prior, train)) for kind in ("CPU", "GPU")
    )
    assert settings["SOMTAB_CLUSTER_LIMITS"] == f"CPU={cpus},GPU={gpus}"


def test_a_bare_job_gets_the_papers_recipe_s3_and_a_tracking_server(monkeypatch):
    for settings in (SETTINGS, LAUNCHER_SETTINGS):
        for name in ("SOMTAB_RECIPE", "SOMTAB_STORAGE"):
            monkeypatch.setenv(name, settings[name])
        assert (load_recipe().name, load_recipe().run.storage) == ("paper", "s3://BUCKET/runs")
        assert settings["MLFLOW_TRACKING_URI"].startswith("http://")


def test_the_dashboard_needs_a_token():
    assert RAY_CLUSTER["spec"]["authOptions"]["mode"] == LAUNCHER["auth_mode"] == "token"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("key", ["head_start_ray_commands", "worker_start_ray_commands"])
def test_ray_takes_the_launchers_options(key):
    from ray.scripts.scripts import start

    folder, arguments = re.fullmatch(r"cd (\S+) && ray start (.*)", LAUNCHER[key][-1]).groups()
    assert start.make_context("start", shlex.split(arguments)).params["head"] == key.startswith("head")
    assert f"WORKDIR {folder}\n" in (CLUSTER / "Dockerfile").read_text()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    "command",
    [container(RESOURCES["Deployment", "mlflow"]["spec"])["command"], COMPOSE["services"]["mlflow"]["command"]],
    ids=["kubernetes", "compose"],
)
def test_mlflow_takes_the_options_and_answers_to_its_service_name(command):
    from mlflow.cli import server
    from mlflow.server.security_utils import is_allowed_host_header

    allowed = server.make_context("server", command[2:]).params["allowed_hosts"].split(",")
    assert is_allowed_host_header(allowed, SETTINGS["MLFLOW_TRACKING_URI"].removeprefix("http://"))
    assert is_allowed_host_header(allowed, "localhost:5001")
    assert not is_allowed_host_header(allowed, "elsewhere.example:5000")


def test_the_versions_named_are_ones_that_somtab_runs_on():
    needs = {need.name: need.specifier for need in map(Requirement, importlib.metadata.requires("somtab"))}
    assert RAY_CLUSTER["spec"]["rayVersion"] in needs["ray"]
    assert re.search(r"mlflow==(\S+)", (CLUSTER / "mlflow/Dockerfile").read_text())[1] in needs["mlflow"]


@pytest.mark.parametrize("name", ["Dockerfile", "mlflow/Dockerfile"])
def test_dockerfiles_parse_and_copy_only_what_is_there(name):
    parser = pytest.importorskip("dockerfile_parse").DockerfileParser(fileobj=io.BytesIO((CLUSTER / name).read_bytes()))
    lines = [(line["instruction"], line["value"]) for line in parser.structure if line["instruction"] != "COMMENT"]
    assert {instruction for instruction, _ in lines} <= {"ARG", "FROM", "RUN", "ENV", "WORKDIR", "COPY", "USER"}
    assert [value for instruction, value in lines if instruction == "USER"][-1] == "1000"
    sent = (CLUSTER / "Dockerfile.dockerignore").read_text().split()
    for instruction, value in lines:
        if instruction == "COPY" and not value.startswith("--from"):
            for source in value.split()[:-1]:
                assert (ROOT / source).exists()
                assert f"!{source}" in sent

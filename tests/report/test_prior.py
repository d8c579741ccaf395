import numpy as np
import pytest

from somtab.cli.main import main
from somtab.config.load import load_recipe
from somtab.config.sweep import load_sweep
from somtab.errors import InputError
from somtab.experiments.prior_survey import mixture_shares, spread_addresses, take_survey, try_forest
from somtab.experiments.search import propose
from somtab.experiments.study import prepared
from somtab.prior import Task
from somtab.training.batches import make_task
from somtab.training.schedule import Address


def run(*arguments):
    """The command's exit status."""
    try:
        return main(["prior", *map(str, arguments)]) or 0
    except SystemExit as stop:
        return stop.code or 0


def test_addresses_cover_both_stages_and_never_repeat():
    stages = [address.stage for address in spread_addresses(load_recipe("paper"), 100)]
    assert stages == [1] * 75 + [2] * 25
    short = load_recipe("smoke", ["run.steps=3"])
    addresses = spread_addresses(short, 1000)
    assert len(addresses) == len(set(addresses)) == 3 * short.training.batch_size


def test_the_survey_counts_the_runs_own_tasks():
    recipe = load_recipe("smoke", ["prior.graph_families={controlled: 0, modular: 0.5, low_rank: 0, dense: 0.5}"])
    addresses, advanced = spread_addresses(recipe, 12), []
    survey = take_survey(recipe, addresses, 2, advanced.append)
    assert survey.infos == [make_task(recipe, address).info for address in addresses]
    assert [trial.address for trial in survey.trials] == addresses[::6] and sum(advanced) == 12
    families = {s.component: s.tasks for s in mixture_shares(recipe.prior, survey) if s.key == "prior.graph_families"}
    assert families["controlled"] == families["low_rank"] == 0 and families["modular"] + families["dense"] == 12
    assert survey.rejections().total() == sum(info["attempts"] - 1 for info in survey.infos)


def test_a_users_own_prior_is_counted_and_its_share_and_options_can_be_swept(tmp_path, monkeypatch):
    (tmp_path / "own_lines.py").write_text(
        "def lines(rng, rows, features, classes, cut=0.0):\n"
        "    X = rng.normal(size=(rows, features))\n"
        "    return X, (X[:, 0] > cut).astype(int)\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    key = "prior.custom.lines"
    own = [f"{key}.function=own_lines:lines", f"{key}.share=0.5", f"run.storage={tmp_path}", "space=null"]
    space = [f"space.{key}.share.uniform=[0.9,1]", f"space.{key}.options.cut.uniform=[0.5,0.6]"]
    with pytest.raises(InputError, match=r"options\.cut has no value in the recipe"):
        load_sweep("smoke", [*own, *space])
    sweep = prepared(load_sweep("smoke", [*own, *space, f"{key}.options.cut=0"]))
    recipe = sweep.varied(propose(sweep, 1, []))
    lines = recipe.prior.custom["lines"]
    assert lines.fingerprint and lines.share >= 0.9 and 0.5 <= lines.options["cut"] <= 0.6
    first = mixture_shares(recipe.prior, take_survey(recipe, spread_addresses(recipe, 10), 1, lambda _: None))[0]
    assert (first.key, first.configured, first.total) == (key, lines.share, 10) and first.tasks > 5


def test_a_forest_on_a_worked_case():
    y = np.array([0, 0, 0, 1] * 25)
    trial = try_forest(Address(0, 1, 1, 0), Task(y[:, None].astype(np.float32), y, 60, {}))
    assert (trial.quality, trial.constant_quality, trial.gain) == (1, 0.75, 1)
    assert trial.points.shape == (100, 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mix", "figures"), [("{dch_tailmix: 0.5, cauchy: 0.5}", 6), ("{dch_tailmix: 0, scm_tree: 1}", 3)]
)
def test_the_command_writes_one_page_with_the_figures_of_the_priors_in_use(tmp_path, capsys, mix, figures):
    assert run("smoke", f"prior.mix={mix}", "--out", tmp_path / "new", "--tasks", 10, "--forests", 2) == 0
    html = (tmp_path / "new" / "prior.html").read_text()
    assert html.count("data:image/png;base64,") == figures
    assert "dch_tailmix: 0" in html and ("prior.scm.kinds" in html) == ("scm_tree" in mix)
    assert "prior.html" in capsys.readouterr().out


@pytest.mark.slow
def test_a_regression_prior_is_set_beside_real_tables(tmp_path, capsys):
    keys = ["task=regression", "prior.records.share=1"]
    assert (
        run("smoke", *keys, "--compare", "bundled", "--half", "design", "--out", tmp_path, "--tasks", 6, "--forests", 2)
        == 0
    )
    html = (tmp_path / "prior.html").read_text()
    assert "Real (2 tables)" in html and "prior.records.mechanisms" in html and "Class counts" not in html
    assert "Twins" in capsys.readouterr().out


def test_a_file_in_the_folders_place_is_refused_and_kept(tmp_path, capsys):
    (tmp_path / "taken").write_text("mine")
    assert run("smoke", "--out", tmp_path / "taken") != 0
    assert "cannot be used as a folder" in capsys.readouterr().err
    assert (tmp_path / "taken").read_text() == "mine"

"""Why an experiment keeps its own record and its own MLflow runs. If one of these fails, Tune may do the job."""

import pytest

pytestmark = [pytest.mark.soak, pytest.mark.cluster]


@pytest.fixture(autouse=True)
def forget_the_store():
    """Tune's callback names its store in the environment, where every later test's run would find it."""
    import mlflow

    yield
    mlflow.set_tracking_uri(None)


def test_tunes_restore_needs_a_pickle_and_adds_no_trials_and_its_callback_makes_runs_of_its_own(ray_cluster, tmp_path):
    from ray import tune
    from ray.air.integrations.mlflow import MLflowLoggerCallback

    from somtab.tracking.store import open_client

    def trainable(config):
        return {"score": 1}

    uri = f"sqlite:///{tmp_path}/mlflow.db"
    client = open_client(uri)
    experiment = client.create_experiment("e", str(tmp_path / "artifacts"))
    of_the_training = client.create_run(experiment, run_name="trial").info.run_id
    callback = MLflowLoggerCallback(uri, experiment_name="e", tags={"mlflow.runName": "trial"})
    callback.setup()
    tune.Tuner(
        trainable,
        tune_config=tune.TuneConfig(num_samples=1, trial_name_creator=lambda _: "trial"),
        run_config=tune.RunConfig("e", str(tmp_path), callbacks=[callback], verbose=0),
    ).fit()
    scored = [run.info.run_id for run in client.search_runs([experiment]) if "score" in run.data.metrics]
    assert scored and of_the_training not in scored

    folder = str(tmp_path / "e")
    assert tune.Tuner.can_restore(folder)
    with pytest.raises(TypeError, match="tune_config"):
        tune.Tuner.restore(folder, trainable, tune_config=tune.TuneConfig(num_samples=2))
    (tmp_path / "e" / "tuner.pkl").unlink()
    assert not tune.Tuner.can_restore(folder)  # It needs its pickle, which no other release is promised to read.

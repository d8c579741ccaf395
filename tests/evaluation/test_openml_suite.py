"""The real `openml` package against a server on loopback that speaks as much of OpenML's API as it needs."""

import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pandas as pd
import pytest

from somtab.errors import InputError, SomtabError
from somtab.evaluation.data import openml_suite
from somtab.evaluation.data.sources import find_sources, load_datasets
from somtab.evaluation.encoding import as_numbers
from tests.evaluation.helpers import evaluate, read_results

pytestmark = pytest.mark.cluster

ROWS = 12
DATA = "@relation t\n@attribute row numeric\n@attribute kind {u,v}\n@attribute y {no,yes}\n@data\n" + "".join(
    f"{row},{'uv?'[row % 3]},{('no', 'yes')[row >= 6]}\n" for row in range(ROWS)
)


def official_test_rows(repeat, fold):
    return [row for row in range(ROWS) if row // (1 + repeat) % 2 == fold]


SPLITS = (
    "@relation s\n@attribute type {TRAIN,TEST}\n@attribute rowid numeric\n@attribute repeat numeric\n"
    "@attribute fold numeric\n@data\n"
) + "".join(
    f"{'TEST' if row in official_test_rows(repeat, fold) else 'TRAIN'},{row},{repeat},{fold}\n"
    for repeat in range(2)
    for fold in range(2)
    for row in range(ROWS)
)


def tags(**children):
    return "".join(f"<oml:{name}>{value}</oml:{name}>" for name, value in children.items())


def document(root, content):
    return f'<oml:{root} xmlns:oml="http://openml.org/openml">{content}</oml:{root}>'


def task(url, number, type_id, type_name):
    source = tags(data_set=tags(data_set_id=number, target_feature="row" if type_id == 2 else "y"))
    parameters = "".join(f'<oml:parameter name="number_{name}">2</oml:parameter>' for name in ("repeats", "folds"))
    procedure = tags(
        estimation_procedure=tags(id=1, type="crossvalidation", data_splits_url=f"{url}/splits") + parameters
    )
    parts = {"source_data": source, "estimation_procedure": procedure}
    inputs = "".join(f'<oml:input name="{name}">{content}</oml:input>' for name, content in parts.items())
    return document("task", tags(task_id=number, task_type_id=type_id, task_type=type_name) + inputs)


def answers(url):
    """A suite of a classification, a regression, and a task that the server has lost."""
    about = tags(
        id=9, main_entity_type="task", name="s", description="s", status="active", creation_date="x", creator=1
    )
    features = "".join(
        tags(feature=tags(index=index, name=name, data_type=kind) + "".join(tags(nominal_value=v) for v in values))
        for index, (name, kind, values) in enumerate(
            [("row", "numeric", ""), ("kind", "nominal", "uv"), ("y", "nominal", ["no", "yes"])]
        )
    )
    pages = {
        "study/tabarena-v0.1": document("study", about + tags(tasks="".join(tags(task_id=n) for n in (1, 2, 3)))),
        "task/1": task(url, 1, 1, "Supervised Classification"),
        "task/2": task(url, 2, 2, "Supervised Regression"),
    }
    for number, name in ((1, "halves"), (2, "prices")):
        checksum = hashlib.md5(DATA.encode()).hexdigest()
        description = tags(id=number, name=name, version=1, description="d", format="ARFF", url=f"{url}/data")
        pages[f"data/{number}"] = document("data_set_description", description + tags(md5_checksum=checksum))
        pages[f"data/features/{number}"] = document("data_features", features)
    return {"/data": DATA, "/splits": SPLITS, **{f"/api/v1/xml/{path}": text for path, text in pages.items()}}


@pytest.fixture
def requests(tmp_path, monkeypatch):
    """Point the package at the server and at an empty cache, and yield the paths that are asked for."""
    for variable in ("XDG_CONFIG_HOME", "OPENML_CACHE_DIR"):  # Importing the package makes these folders.
        monkeypatch.setenv(variable, str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    openml = pytest.importorskip("openml")
    asked = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            path = self.path.partition("?")[0]
            asked.append(path)
            self.send_response(200 if path in pages else 412)
            self.end_headers()
            self.wfile.write(pages.get(path, document("error", tags(code=151, message="Unknown"))).encode())

        def log_message(self, *arguments):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        url = f"http://127.0.0.1:{server.server_port}"
        pages = answers(url)
        monkeypatch.setattr(openml.config, "server", f"{url}/api/v1/xml")
        monkeypatch.setattr(openml.config, "_root_cache_directory", tmp_path / "cache")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield asked
        server.shutdown()


def test_the_official_splits_are_used_and_the_cache_then_serves_them(requests):
    for _ in range(2):
        requests.clear()
        splits = load_datasets("openml:tabarena", ["halves"])
        assert [data.split for data in splits] == [0, 1, 2, 3]
        for data in splits:
            expected = official_test_rows(*divmod(data.split, 2))
            assert data.X_query["row"].tolist() == expected
            assert data.X_context["row"].tolist() == [row for row in range(ROWS) if row not in expected]
            assert data.y_query.tolist() == [row >= 6 for row in expected]
            assert data.X_query["kind"].dtype == "category"
    assert requests == ["/api/v1/xml/task/3"]  # The one thing that never reached the cache.


def test_a_cached_parquet_file_gives_what_the_arff_file_gave(requests, tmp_path):
    (from_arff,) = load_datasets("openml:tabarena", ["halves"], max_splits=1)
    (folder,) = tmp_path.glob("cache/**/datasets/1")
    for path in folder.glob("dataset.*"):
        path.unlink()
    kinds = pd.Categorical(["u", "v", None] * 4)
    labels = pd.Categorical(["no"] * 6 + ["yes"] * 6)
    pd.DataFrame({"row": range(ROWS), "kind": kinds, "y": labels}).to_parquet(folder / "dataset_1.pq")
    description = (folder / "description.xml").read_text()
    address = description.partition("<oml:url>")[2].partition("<")[0]
    (folder / "description.xml").write_text(
        description.replace("<oml:url>", tags(parquet_url=f"{address}/dataset_1.pq") + "<oml:url>")
    )
    openml_suite._table.cache_clear()
    requests.clear()

    (from_parquet,) = load_datasets("openml:tabarena", ["halves"], max_splits=1)
    assert not any(path.startswith("/data") for path in requests)
    pd.testing.assert_frame_equal(as_numbers(from_parquet).X_query, as_numbers(from_arff).X_query)
    assert from_parquet.y_query.tolist() == from_arff.y_query.tolist()


def test_a_suite_is_evaluated_with_a_row_for_every_task(requests, tmp_path):
    assert evaluate("openml:tabarena", "--baselines", "extra-trees", "--max-splits", 3, "--out", tmp_path / "out") == 0
    assert [(line["dataset"], line["split"], line["status"]) for line in read_results(tmp_path / "out")] == [
        *(("halves", split, "ok") for split in "012"),
        *(("prices", split, "ok") for split in "012"),
        ("task-3", "0", "failed"),
    ]
    assert [line["task"] for line in read_results(tmp_path / "out")][2:4] == ["classification", "regression"]


def test_an_unknown_suite_is_a_short_error(requests):
    with pytest.raises(SomtabError, match=r"cannot get the suite 'nothing'.*Unknown"):
        find_sources("openml:nothing")
    with pytest.raises(InputError, match="not an OpenML suite"):
        find_sources("openml:../up")

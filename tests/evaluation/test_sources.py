import numpy as np
import pandas as pd
import pytest

from somtab.errors import InputError
from somtab.evaluation.data.datasets import Unsuitable
from somtab.evaluation.data.sources import find_sources, load_datasets
from somtab.tables.read import ReadOptions
from tests.evaluation.helpers import table, write_tables, write_talent

NUMBERS = np.arange(8.0).reshape(8, 1)


def test_talent_training_and_validation_rows_form_the_context(tmp_path):
    words = np.array(["a", "nan", "", np.nan, None, 7, "b", "a"], dtype=object).reshape(8, 1)
    numbers = np.array([0, "1.5", "nan", "", None, 5, 6, 7], dtype=object).reshape(8, 1)
    (data,) = load_datasets(write_talent(tmp_path / "set", N=numbers, C=words))
    np.testing.assert_array_equal(data.X_context["N0"], [0, 1.5, np.nan, np.nan, np.nan, 5])
    assert data.X_context["C0"].isna().tolist() == [False, True, True, True, True, False]
    assert data.X_query.to_numpy().tolist() == [[6, "b"], [7, "a"]]
    assert (data.name, data.y_context.tolist(), data.y_query.tolist()) == ("set", [0, 1] * 3, [0, 1])


def test_talent_codes_are_categories_and_either_kind_may_be_absent(tmp_path):
    write_talent(tmp_path / "codes", C=np.arange(8).reshape(8, 1), y=np.array([["no"], ["yes"]] * 4))
    write_talent(tmp_path / "numbers", N=NUMBERS)
    assert [data.X_context.dtypes.astype(str).tolist() for data in load_datasets(tmp_path)] == [
        ["category"],
        ["float64"],
    ]


def test_regressions_are_skipped_unless_asked_for_by_name(tmp_path):
    write_talent(tmp_path / "prices", "regression", N=NUMBERS)
    table().assign(target=np.linspace(0, 1, 90)).to_csv(tmp_path / "heights.csv", index=False)
    assert [data.name for data in load_datasets(write_tables(tmp_path, "kinds"))] == ["kinds"]
    for name in ("prices", "heights"):
        with pytest.raises(Unsuitable, match="regression"):
            load_datasets(tmp_path, [name])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda folder: (folder / "N_val.npy").unlink(), r"N_val\.npy is missing"),
        (lambda folder: (folder / "y_train.npy").unlink(), r"y_train\.npy is missing"),
        (lambda folder: (folder / "info.json").write_text("[]"), "task_type"),
        (lambda folder: (folder / "info.json").write_text('{"task_type": "ranking"}'), "ranking"),
        (lambda folder: np.save(folder / "N_test.npy", np.zeros((3, 1))), "does not fit its 2 labels"),
        (lambda folder: np.save(folder / "N_test.npy", np.array([["x"], ["y"]])), "holds text"),
        (lambda folder: (folder / "y_test.npy").write_bytes(b""), "not an array"),
    ],
)
def test_a_damaged_talent_folder_names_its_fault(tmp_path, damage, message):
    damage(write_talent(tmp_path / "set", N=NUMBERS))
    with pytest.raises(InputError, match=message):
        load_datasets(tmp_path)


def test_the_real_talent_samples(shared_data):
    bank, factors = load_datasets(shared_data / "talent")
    assert (bank.X_context.shape, len(bank.y_query), bank.n_classes) == ((28934 + 7234, 16), 9043, 2)
    assert (factors.X_context.shape, len(factors.y_query), factors.n_classes) == ((1280 + 320, 216), 400, 10)
    assert (
        bank.X_query["C0"].tolist()[:3]
        == np.load(shared_data / "talent/bank/C_test.npy", allow_pickle=True)[:3, 0].tolist()
    )


def test_a_folder_of_tables_leaves_out_the_manifest_and_other_files(tmp_path):
    write_tables(tmp_path, "b", "a.v2")
    table().to_csv(tmp_path / "c.csv.gz", index=False)
    for name in ("manifest.csv", "README.md", ".hidden.csv"):
        (tmp_path / name).write_text("name\nb\n")
    assert [source.name for source in find_sources(tmp_path)] == ["a.v2", "b", "c"]
    parquet, text = load_datasets(tmp_path, ["c", "b"])
    pd.testing.assert_frame_equal(parquet.X_query, text.X_query, check_dtype=False)
    assert parquet.y_query.tolist() == text.y_query.tolist()


def test_parquet_keeps_its_types_and_options_reach_the_reader(tmp_path):
    table().assign(code="3").to_parquet(tmp_path / "t.parquet")
    assert load_datasets(tmp_path)[0].X_query["code"][0] == "3"
    (source,) = find_sources(tmp_path / "t.parquet", options=ReadOptions(drop=("code,gappy",)))
    assert list(source.load().X_query) == ["size [cm]", "colour"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.drop(columns="split"), "no 'split' column"),
        (lambda t: t.replace({"split": {"test": "holdout"}}), "holdout"),
        (lambda t: t.assign(split="train"), "0 test rows"),
        (lambda t: t.assign(target="same"), "one class"),
        (lambda t: t.replace({"target": {"class 1": None}}), "30 rows of 't' have no target"),
        (lambda t: t[["target", "split"]], "no feature"),
    ],
)
def test_a_table_that_cannot_be_scored_names_its_fault(tmp_path, change, message):
    change(table()).to_parquet(tmp_path / "t.parquet")
    with pytest.raises(InputError, match=message):
        load_datasets(tmp_path)


def test_wrong_addresses_and_names_are_refused(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        find_sources(tmp_path / "absent")
    with pytest.raises(InputError, match="holds no data set"):
        find_sources(tmp_path)
    with pytest.raises(InputError, match=r"no data set 'irs'\. Nearest: iris"):
        find_sources(write_tables(tmp_path, "iris", "wine"), ["irs"])
    table().to_csv(tmp_path / "iris.csv")
    with pytest.raises(InputError, match="2 data sets named 'iris'"):
        find_sources(tmp_path)


def test_a_regression_with_decimal_commas_is_a_regression(tmp_path):
    path = tmp_path / "t.csv"
    table().assign(target=np.linspace(0, 1, 90)).to_csv(path, index=False, sep=";", decimal=",")
    assert find_sources(path)[0].load().task == "regression"
    table().assign(target=["10,000", "2,000", "1,500"] * 30).to_csv(path, index=False, sep=";")
    with pytest.raises(InputError, match=r"'10,000'.*--decimal"):
        find_sources(path)[0].load()
    data = find_sources(path, options=ReadOptions(decimal="."))[0].load()
    assert data.y_context.tolist() == np.array([2, 1, 0] * 30)[table().split != "test"].tolist()
    assert set(find_sources(path, options=ReadOptions(decimal=","))[0].load().y_context) == {2, 1.5}


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_target_and_split_are_found_in_any_letter_case(tmp_path, suffix):
    for name, frame in (("a", table()), ("b", table().rename(columns={"target": "Target", "split": " SPLIT"}))):
        getattr(frame, f"to_{suffix}")(tmp_path / f"{name}.{suffix}", index=False)
    plain, cased = load_datasets(tmp_path)
    assert cased.fingerprint() == plain.fingerprint()


def test_each_folder_is_halved_on_its_own_in_ascii_order(tmp_path):
    both = f"{write_tables(tmp_path / 'one', 'a', 'b', 'Z')},{write_tables(tmp_path / 'two', 'c', 'd')}"
    halves = [[data.name for data in load_datasets(both, half=half)] for half in ("design", "held-out")]
    assert halves == [["Z", "b", "c"], ["a", "d"]]
    with pytest.raises(InputError, match=r"the design half of .* has no data set 'a'"):
        load_datasets(both, ["a"], half="design")
    with pytest.raises(InputError, match="two data sets named 'c'"):
        load_datasets(f"{both},{tmp_path / 'two'}")


def test_tables_above_a_limit_are_left_out():
    assert {data.name for data in load_datasets("bundled", max_features=13, max_splits=1)} == {"iris", "wine"}
    assert {data.name for data in load_datasets("bundled", max_classes=2, max_splits=1)} == {"breast-cancer"}

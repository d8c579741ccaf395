import pandas as pd
import pytest

from somtab.config.ablation import load_ablation
from somtab.config.sweep import SweepTables
from somtab.errors import InputError
from somtab.experiments.tables import PAPER_TABLES, named_tables, names_of, paper_names, sweep_tables, table_identity


def write_tables(folder, **offsets):
    folder.mkdir(exist_ok=True)
    for name, offset in offsets.items():
        columns = {"x": range(offset, offset + 8), "target": [0, 1] * 4, "split": ["train"] * 6 + ["test"] * 2}
        pd.DataFrame(columns).to_parquet(folder / f"{name}.parquet")
    return str(folder)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({}, ["ac", "bd"]),
        ({"ranking": "d"}, ["d", "abc"]),
        ({"held_out": "a"}, ["bcd", "a"]),
        ({"ranking": "b", "held_out": "a,c"}, ["b", "ac"]),
    ],
)
def test_no_table_both_ranks_and_judges(tmp_path, given, expected):
    groups = sweep_tables(SweepTables(data=write_tables(tmp_path, a=0, b=1, c=2, d=3), **given))
    assert ["".join(names_of(group)) for group in groups] == expected


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"ranking": "a,b", "held_out": "b"}, "both name b"),
        ({"ranking": "a,b,copy"}, "none is left for tables.held_out"),
        ({"held_out": "z"}, "no data set 'z'"),
        ({"held_out": "copy"}, "'copy' is a copy of the ranking table 'a'"),
    ],
)
def test_a_division_that_would_leak_is_refused(tmp_path, given, message):
    with pytest.raises(InputError, match=message):
        sweep_tables(SweepTables(data=write_tables(tmp_path, a=0, b=1, copy=0), **given))


def test_tables_are_known_by_their_content(tmp_path):
    def identity(folder, **offsets):
        tables = SweepTables(data=write_tables(tmp_path / folder, **offsets))
        return table_identity(tables, ranking=sweep_tables(tables)[0])

    assert identity("here", a=0, b=1) == identity("moved", a=0, b=1) != identity("edited", a=5, b=1)


def test_the_papers_ablation_takes_its_15_data_sets_under_talents_names(tmp_path):
    names = [name for name in PAPER_TABLES if name not in ("GAMETES-2Way-20", "Firm-Teacher", "Wilt")]
    names += ["GAMETES_Epistasis_2-Way_20atts_0.1H_EDM-1_1", "Firm-Teacher_Clave-Direction_Classification", "wilt"]
    data = write_tables(tmp_path, **dict.fromkeys([*names, "thyroid-ann"], 0))
    assert names_of(named_tables(load_ablation("paper", [f"tables.data={data}"]))) == sorted(names)
    assert len(names) == 15


def test_the_papers_ablation_names_the_data_sets_that_it_lacks():
    with pytest.raises(InputError, match=r"tables\.data=bundled lacks thyroid, Wilt, .* abalone\. Set tables\.data"):
        named_tables(load_ablation("paper", ["name=mine"]))


def test_the_papers_list_agrees_with_the_manifest_of_the_real_tables(shared_data):
    manifest = pd.read_csv(shared_data / "tables" / "manifest.csv")
    assert set(manifest.paper_name[manifest.paper_ablation_subset.eq(True)]) < set(PAPER_TABLES)
    with pytest.raises(InputError, match=r"lacks eye_movements, FOREX_audchf-day-High, heloc\. "):
        paper_names(list(manifest.name), "tables")

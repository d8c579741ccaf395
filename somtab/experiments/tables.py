"""Choosing and reading the real tables of an experiment. It all happens before any training."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from somtab.config.ablation import Ablation, has_papers_schedule
from somtab.config.base import TaskKind
from somtab.config.experiment import SeededExperiment, TablesConfig
from somtab.config.sweep import SweepTables
from somtab.errors import InputError
from somtab.evaluation.data.datasets import Dataset
from somtab.evaluation.data.sources import TableFilter, find_sources, load_datasets

# The last 15 rows of the paper's per-data-set table (Appendix E).
PAPER_TABLES = (
    *("thyroid", "Wilt", "GAMETES-2Way-20", "eye_movements", "autoUniv-au4-2500", "eeg-eye-state", "Indian_pines"),
    *("autoUniv-au7-1100", "Firm-Teacher", "FOREX_audchf-day-High", "led24", "heloc", "page-blocks"),
    *("waveform-5000", "abalone"),
)
# The paper shortens two of TALENT's names.
_FULL_NAMES = {
    "GAMETES-2Way-20": ("GAMETES_Epistasis_2-Way_20atts_0.1H_EDM-1_1", "GAMETES-2Way-20atts"),
    "Firm-Teacher": ("Firm-Teacher_Clave-Direction_Classification",),
}


def named_tables(experiment: SeededExperiment) -> list[Dataset]:
    """The tables that `tables` names. In an ablation of `paper` they are the paper's, unless it names others."""
    tables, task = experiment.tables, experiment.task
    is_papers = isinstance(experiment, Ablation) and has_papers_schedule(experiment) and task == "classification"
    if is_papers and tables.names is None:
        return _load(tables, paper_names([source.name for source in find_sources(tables.data)], tables.data), task)
    return _load(tables, tables.names, task)


def paper_names(known: Sequence[str], data: str) -> list[str]:
    """The paper's 15 data sets as `known` spells them, whatever its case and punctuation."""
    spellings = {_plain(name): name for name in known}
    found = {}
    for name in PAPER_TABLES:
        options = map(_plain, (*_FULL_NAMES.get(name, ()), name))
        found[name] = next((spellings[option] for option in options if option in spellings), "")
    if missing := [name for name, spelling in found.items() if not spelling]:
        raise InputError(
            f"the paper's ablation is scored on {len(PAPER_TABLES)} TALENT data sets, and tables.data={data} lacks "
            f"{', '.join(missing)}. Set tables.data to TALENT's folder, or choose other tables with tables.names=a,b."
        )
    return list(found.values())


def sweep_tables(tables: SweepTables, task: TaskKind = "classification") -> tuple[list[Dataset], list[Dataset]]:
    """The tables that rank the trials, and the others, which judge the winner."""
    ranking, held_out = tables.ranking, tables.held_out
    if both := sorted(set(ranking or ()) & set(held_out or ())):
        raise InputError(f"tables.ranking and tables.held_out both name {', '.join(both)}. Keep each table in one.")
    if ranking or held_out:
        named = [*(ranking or ()), *(held_out or ())]
        find_sources(tables.data, named, wanted=TableFilter(task, tables.half))  # refuses a name that is not there
    datasets = _load(tables, [*ranking, *held_out] if ranking and held_out else None, task)
    names = sorted(names_of(datasets))
    ranks = set(ranking or (set(names) - set(held_out) if held_out else names[::2]))
    first = [dataset for dataset in datasets if dataset.name in ranks]
    second = [dataset for dataset in datasets if dataset.name not in ranks]
    if not first or not second:
        raise InputError(
            f"a sweep ranks on some tables and scores its winner on others, and of {', '.join(names)} none is left "
            f"for tables.{'held_out' if first else 'ranking'}. Give more tables, or divide them differently."
        )
    seen = {dataset.fingerprint(): dataset.name for dataset in first}
    for dataset in second:
        if twin := seen.get(dataset.fingerprint()):
            raise InputError(f"the held-out table {dataset.name!r} is a copy of the ranking table {twin!r}. Drop one.")
    return first, second


def names_of(datasets: Iterable[Dataset]) -> list[str]:
    """Each table's name once, however many splits it has."""
    return list(dict.fromkeys(dataset.name for dataset in datasets))


def table_identity(tables: TablesConfig, **groups: Sequence[Dataset]) -> dict[str, Any]:
    """What decides a score, apart from the model. Tables count by content, so their folder may move."""
    identity = {f"tables.{key}": getattr(tables, key) for key in TablesConfig.model_fields if key != "data"}
    for group, datasets in groups.items():
        for name in names_of(datasets):
            prints = [dataset.fingerprint()[:8] for dataset in datasets if dataset.name == name]
            identity[f"{group.replace('_', '-')} table {name}"] = "+".join(prints)
    return identity


def _load(tables: TablesConfig, names: Sequence[str] | None, task: TaskKind) -> list[Dataset]:
    limits = tables.model_dump(include=set(TablesConfig.model_fields) - {"data", "n_estimators"})
    return load_datasets(tables.data, names, task=task, **limits)


def _plain(name: str) -> str:
    return re.sub(r"[\W_]+", "", name).lower()

import csv
from html.parser import HTMLParser

import pytest

from somtab.evaluation.aggregate import compare_tasks
from somtab.evaluation.harness import Options
from somtab.report.evaluation import write_report
from somtab.report.page import Cell, Page
from somtab.storage.folder import open_folder
from tests.evaluation.helpers import row

# Markup to a browser, a template expression to Jinja, and broken mathtext to matplotlib.
ODD = '"><script>x</script>{{ 7*7 }}$\\bad{$ 表'


class Parsed(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.addresses, self.texts = [], [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def report(folder, rows):
    write_report(open_folder(folder), ODD, rows, compare_tasks(rows), Options(), "log-loss")
    return Parsed((folder / "report.html").read_text(encoding="utf-8"))


def test_every_part_of_a_page_keeps_a_name_as_text(tmp_path):
    page = Page(ODD, ODD)
    for add in (page.heading, page.text, page.warning, page.code):
        add(ODD)
    page.table([ODD], [[Cell(ODD, ODD)]], ODD)
    with page.figure(ODD, size=(3, 2), save_as=tmp_path / "plot.png") as figure:
        axes = figure.subplots()
        axes.loglog([0.01, 100], [1, 20])
        axes.set_xlabel(ODD)
    parsed = Parsed(page.html())
    assert "script" not in parsed.tags and parsed.texts.count(ODD) == 13
    assert "0.01" in [label.get_text() for label in axes.get_xticklabels()]
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_the_report_is_self_contained_and_accounts_for_every_data_set(tmp_path):
    rows = [
        *(row(ODD, ODD, 0.2, accuracy=0.9), row(ODD, "_b", 0.4), row("two", ODD, 0.2, accuracy=0.7), row("two", "_b")),
        *(row("hard", ODD, warning="fewer rows"), row("hard", "_b", status="failed", error=ODD)),
        *(row("prices", name, status="skipped", error="a regression", context_rows=None) for name in (ODD, "_b")),
    ]
    parsed = report(tmp_path, rows)
    assert "script" not in parsed.tags and parsed.tags.count("img") == 2
    assert all(address.startswith(("#", "data:")) for address in parsed.addresses)
    assert {ODD, "0.800", "0.700 to 0.900", "failed", "a regression", "fewer rows"} <= set(parsed.texts)
    assert any("leave 1 of 3 data sets out" in text for text in parsed.texts)
    summary = list(csv.reader((tmp_path / "summary.csv").read_text(encoding="utf-8").splitlines()))
    assert [ODD, "accuracy", "0.8", "0.7", "0.9", "2", "classification"] in summary
    wins = list(csv.reader((tmp_path / "win_rates.csv").read_text(encoding="utf-8").splitlines()))
    assert [line[:3] for line in wins[1:]] == [[ODD, "_b", "1.0"], ["_b", ODD, "0.0"]]


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ([row("one", "a")], "Summary"),
        ([row("one", "a"), row("one", "b")], "Win rates"),
        ([row("one", "a", status="failed", context_rows=None)], "No data set was finished by a."),
    ],
)
def test_a_report_with_little_to_compare(tmp_path, rows, expected):
    texts = report(tmp_path, rows).texts
    assert expected in texts and not any("nan" in text.split() for text in texts)

import io

import pandas as pd

from somtab.storage.table_checksum import table_checksum
from tests.evaluation.helpers import table

X = table().drop(columns=["target", "split"]).assign(whole=range(90), flag=[True, False] * 45)


def test_a_table_keeps_its_checksum_in_another_order_and_another_format():
    shuffled = X.sample(frac=1, random_state=0).iloc[:, ::-1].set_axis(list("abcde"), axis=1)
    from_csv = pd.read_csv(io.StringIO(X.to_csv(index=False)))
    retyped = X.astype({"colour": "category", "whole": float})
    assert {table_checksum(other) for other in (shuffled, from_csv, retyped, X.to_numpy())} == {table_checksum(X)}


def test_other_content_has_another_checksum():
    others = [X, X.iloc[1:], X.drop(columns="flag"), X.assign(whole=range(1, 91)), X.replace("c0", "c9")]
    assert len({table_checksum(other) for other in others}) == len(others)

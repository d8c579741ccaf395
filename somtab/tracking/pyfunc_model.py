"""The model that MLflow's own loader runs. This file is copied into every registered model."""

import importlib
import importlib.util
import sys
from typing import Any

import pandas as pd
from mlflow.models import set_model
from mlflow.pyfunc import PythonModel

DEFAULT_TARGETS = ("target", "label")


class InContextModel(PythonModel):
    """Takes one table: rows with a label are the context, and rows without are the queries."""

    def load_context(self, context: Any) -> None:
        """Use the installed somtab, or else the code that was saved with the model."""
        installed = importlib.util.find_spec("somtab")
        if installed is None or installed.origin is None:  # a bare folder of that name has no origin
            # MLflow's `code_paths` would go first on the path, and shadow an installed somtab.
            sys.path.append(context.artifacts["code"])
        self._classifier = importlib.import_module("somtab").SOMTabClassifier
        self._folder = context.artifacts["model"]

    def predict(self, context: Any, model_input: pd.DataFrame, params: Any = None) -> pd.DataFrame:
        """One row for each query, under its own index: `prediction`, then each class's probability."""
        frame, settings = pd.DataFrame(model_input), dict(params or {})
        target = _find_target(frame, settings.pop("target", ""))
        features, is_query = frame.drop(columns=[target]), _is_blank(frame[target])
        if is_query.all():
            raise ValueError(f"no row has a label in {target!r}. Send the labelled rows along with the queries.")
        if not is_query.any():
            raise ValueError(
                f"every row has a label in {target!r}. Leave it empty, or write ?, in the rows to predict."
            )
        classifier = self._classifier(self._folder, **settings)
        classifier.fit(features[~is_query], _as_given(frame[target][~is_query]))
        queries = features[is_query]
        probabilities = classifier.predict_proba(queries)
        names = [str(label) for label in classifier.classes_]
        answer = pd.DataFrame(probabilities, index=queries.index, columns=names)
        answer.insert(0, "prediction", classifier.classes_[probabilities.argmax(axis=1)], allow_duplicates=True)
        return answer


def _find_target(frame: pd.DataFrame, chosen: str) -> Any:
    """The column asked for, or else one with blanks: that with a usual name, or the only one."""
    if frame.columns.has_duplicates:
        raise ValueError(f"the column name {frame.columns[frame.columns.duplicated()][0]!r} is repeated. Rename one.")
    by_name = {str(name): name for name in frame.columns}
    if chosen and chosen in by_name:
        return by_name[chosen]
    if chosen:
        raise ValueError(f"there is no column {chosen!r} to take labels from. The columns are {list(by_name)[:20]}.")
    usual = [name for name in DEFAULT_TARGETS if name in by_name]
    for name in usual:
        if _is_blank(frame[name]).any():
            return name
    with_blanks = [name for name in frame.columns if _is_blank(frame[name]).any()]
    if usual and with_blanks:
        raise ValueError(
            f"cannot tell which column holds the labels: {usual[0]!r} has no blanks, but {with_blanks[0]!r} has. "
            "Leave the queries' labels empty, or pass params={'target': NAME}."
        )
    if not usual and len(with_blanks) != 1:
        raise ValueError(
            "cannot tell which column holds the labels. Name it 'target', or pass params={'target': NAME}."
        )
    return (usual or with_blanks)[0]


def _is_blank(column: pd.Series) -> Any:
    return (column.isna() | column.astype(str).str.strip().isin(["", "?"])).to_numpy(dtype=bool)


def _as_given(labels: pd.Series) -> pd.Series:
    """The queries' blanks turn integer labels into floats. This turns them back."""
    if labels.dtype.kind == "f" and ((labels % 1 == 0) & (labels.abs() < 2**53)).all():
        return labels.astype("int64")
    return labels


set_model(InContextModel())

"""Wrapping a model folder as an MLflow model that loads where somtab is not installed."""

from __future__ import annotations

import shutil
import tempfile
import warnings
import zipfile
from importlib.metadata import version
from pathlib import Path

from somtab.model.format import CONFIG_FILE, WEIGHTS_FILE
from somtab.tracking.store import quieten_mlflow

MODEL_SUBFOLDER = "artifacts/model"
"""Where the model folder lies inside the MLflow model."""
REQUIREMENTS = (
    *("mlflow", "numpy", "pandas", "psutil", "pyarrow", "pydantic"),
    *("safetensors", "scikit-learn", "scipy", "torch"),
)
"""What predicting imports. somtab itself is not named, since its code goes with the model."""

_PACKAGE = Path(__file__).resolve().parents[1]
_SHIPPED = ("config", "inference", "model", "storage", "tables")
_PARAMETERS = (("target", "string", ""), ("n_estimators", "long", 4), ("precision", "string", "auto"))


def save_pyfunc(folder: Path, destination: Path) -> None:
    """Write the MLflow model: from code, with no pickle and no inference of requirements."""
    quieten_mlflow()
    from mlflow.models import ModelSignature
    from mlflow.pyfunc import save_model
    from mlflow.types import ParamSchema, ParamSpec

    with tempfile.TemporaryDirectory(prefix="somtab-") as scratch, warnings.catch_warnings():
        # An example would fix the columns, and this model takes any table.
        warnings.filterwarnings("ignore", message=".*An input example was not provided")
        model, code = Path(scratch) / "model", Path(scratch) / "somtab.zip"
        model.mkdir()
        for name in (CONFIG_FILE, WEIGHTS_FILE):
            shutil.copyfile(folder / name, model / name)
        _zip_code(code)
        save_model(
            str(destination),
            python_model=str(Path(__file__).with_name("pyfunc_model.py")),
            artifacts={"model": str(model), "code": str(code)},
            signature=ModelSignature(params=ParamSchema([ParamSpec(*parameter) for parameter in _PARAMETERS])),
            # A local label such as +cpu names a build that the package index does not have.
            pip_requirements=[f"{name}=={version(name).partition('+')[0]}" for name in REQUIREMENTS],
        )


def _zip_code(destination: Path) -> None:
    """One archive is one upload, and Python imports from it as it is."""
    files = [*_PACKAGE.glob("*.py"), *(path for part in _SHIPPED for path in (_PACKAGE / part).rglob("*.py"))]
    with zipfile.ZipFile(destination, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive:
        for path in sorted(files):
            archive.write(path, path.relative_to(_PACKAGE.parent))

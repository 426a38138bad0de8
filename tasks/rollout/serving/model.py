"""A plan as an MLflow model: one file of plain Python, which needs no cspi and no pickle."""

import inspect
import re
from importlib.metadata import version
from pathlib import Path

import mlflow.pyfunc
from mlflow.models import ModelSignature
from mlflow.types.schema import AnyType, ColSpec, Schema

from cspi import arrays, errors, text
from cspi.cells import dates, frames, labels, numbers
from cspi.policy import cutoffs, learnt, rule, scales, serving

_WRAPPER = """

from math import inf

from mlflow.exceptions import MlflowException
from mlflow.models import set_model
from mlflow.pyfunc import PythonModel

PLAN = {plan!a}


class Policy(PythonModel):
    def predict(self, context, model_input: pd.DataFrame, params=None):
        try:
            return PLAN.assign(model_input)
        except ValueError as error:
            raise MlflowException.invalid_parameter_value(str(error)) from None


set_model(Policy())
"""
_OUTPUTS = {"treatment": "long", "propensity": "double", "group": "string", "plan": "string"}
_LABEL_TYPES = {bool: "boolean", int: "long", float: "double"}


def save_model(plan: serving.ServingPlan, scratch: Path) -> Path:
    """Write the model under an empty folder, and return its path."""
    code, folder = scratch / "policy.py", scratch / "model"
    code.write_text(_serving_code() + _WRAPPER.format(plan=plan), encoding="utf-8")
    packages = ["mlflow", "numpy", "pandas"]
    packages += ["lightgbm", "pyarrow"] if plan.old.learnt or plan.new.learnt else []
    mlflow.pyfunc.save_model(
        str(folder),
        python_model=str(code),
        uv_project_path=scratch,  # Or MLflow copies in any uv.lock of the working folder.
        signature=_signature(plan),
        pip_requirements=[f"{name}=={version(name)}" for name in packages],
    )
    return folder


def _serving_code() -> str:
    """Join the modules that assign units into one file that imports nothing from cspi."""
    cells = (labels, numbers, dates, frames)
    modules = (errors, arrays, text, cutoffs, *cells, scales, learnt, rule, serving)
    return re.sub(r"(?m)^from cspi\..*\n", "", "\n".join(map(inspect.getsource, modules)))


def _signature(plan: serving.ServingPlan) -> ModelSignature:
    """With typed inputs MLflow would refuse whole-number scores, or read the id 007 as 7."""
    required = {plan.unit: plan.needs_ids} | dict.fromkeys(plan.columns, True)
    arm = {"arm": _LABEL_TYPES.get(type(plan.labels[0]), "string")} if plan.names_arms else {}
    outputs = _OUTPUTS | arm | dict.fromkeys(plan.chance_columns, "double")
    anything = AnyType()  # type: ignore[no-untyped-call]
    inputs = [ColSpec(anything, name, required=need) for name, need in required.items()]
    return ModelSignature(
        inputs=None if plan.halted else Schema(list(inputs)),
        outputs=Schema([ColSpec(kind, name) for name, kind in outputs.items()]),
    )

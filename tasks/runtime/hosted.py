"""Hosted services that cspi cannot use or is not tested with, told by their address alone."""

import re
from functools import cache

from cspi.errors import InputError
from cspi.tasks.runtime.progress import log

_HOST = r"https?://([^/]*[.@])?({})(:\d+)?(/|$)"
_DATABRICKS = r"databricks(-uc)?(:|$)|" + _HOST.format(r"databricks\.com|azuredatabricks\.net")
_JOURNAL_NEEDS = (
    "The error budget and the rollout are safe only if a param can be written just once, and "
    "serving needs model aliases."
)
_UNSUPPORTED = (
    ("The Databricks model registry", _DATABRICKS, "cspi's model names do not fit Unity Catalog."),
    ("Azure Machine Learning", "azureml:", _JOURNAL_NEEDS),
    ("Amazon SageMaker's MLflow", r"arn:[\w-]+:sagemaker:", _JOURNAL_NEEDS),
    ("DagsHub", _HOST.format(r"dagshub\.com"), _JOURNAL_NEEDS),
    ("GitLab's MLflow", r"https?://.*/api/v4/projects/.*/ml/mlflow", _JOURNAL_NEEDS),
    ("Prefect Cloud", _HOST.format(r"prefect\.cloud"), "Task records may be missing."),
)


def check_tracking_service(uri: str) -> None:
    """Refuse an MLflow that is known not to work, and warn of one that is not known to."""
    if re.match(_DATABRICKS, uri):
        raise InputError(
            "MLFLOW_TRACKING_URI names Databricks, which cspi does not support: it refuses cspi's "
            "experiment names, and its limit on a run's params would end a policy's journal. Name "
            "an open-source MLflow server, or unset the variable to keep the record in the home."
        )
    warn_if_unsupported(uri)


@cache  # Once for each address.
def warn_if_unsupported(address: str) -> None:
    for service, pattern, risk in _UNSUPPORTED:
        if re.match(pattern, address):
            log.warning(
                "Warning: %s is not supported, and cspi is untested on it. %s", service, risk
            )

"""Addresses are only read here. Nothing connects to one."""

import pytest

from cspi.errors import InputError
from cspi.tasks.runtime import hosted, tracking_uri


@pytest.fixture
def warned(monkeypatch):
    services = []
    hosted.warn_if_unsupported.cache_clear()
    monkeypatch.setattr(hosted.log, "warning", lambda _, service, risk: services.append(service))
    return services


@pytest.mark.parametrize(
    "uri", ["databricks", "databricks://profile", "https://me:secret@x.cloud.databricks.com/"]
)
def test_databricks_is_refused(uri, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    with pytest.raises(InputError, match="Databricks, which cspi does not support") as caught:
        tracking_uri()
    assert "secret" not in str(caught.value)


@pytest.mark.parametrize(
    ("address", "services"),
    [
        ("azureml://region/mlflow/v1.0", ["Azure Machine Learning"]),
        ("arn:aws:sagemaker:region:1:mlflow-tracking-server/x", ["Amazon SageMaker's MLflow"]),
        ("https://dagshub.com/team/x.mlflow", ["DagsHub"]),
        ("https://git.example/api/v4/projects/1/ml/mlflow", ["GitLab's MLflow"]),
        ("https://api.prefect.cloud/api/accounts/1", ["Prefect Cloud"]),
        ("https://mlflow.example/databricks.com", []),
        ("sqlite:///databricks", []),
    ],
)
def test_other_hosted_services_are_warned_of_once(address, services, warned):
    for _ in range(2):
        hosted.check_tracking_service(address)
    assert warned == services

"""The floor for a small review: the same libraries, one Prefect flow and one MLflow run."""

from cspi.tasks.runtime import configure

configure()  # The same stores, and no telemetry.

import great_expectations  # noqa: E402, F401
import lightgbm  # noqa: E402, F401
import matplotlib.figure  # noqa: E402, F401
import mlflow  # noqa: E402
from prefect import flow  # noqa: E402


@flow
def empty() -> None:
    with mlflow.start_run():
        mlflow.log_metric("gain", 0)


if __name__ == "__main__":
    empty()

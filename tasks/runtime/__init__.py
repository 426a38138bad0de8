"""Where cspi keeps its state, and how it finds or starts Prefect and MLflow.

Importing this package is cheap: both libraries are imported only when they are needed.
"""

from cspi.tasks.runtime.environment import configure
from cspi.tasks.runtime.failures import ServerError
from cspi.tasks.runtime.session import flow_run_url, prefect_session
from cspi.tasks.runtime.storage import home
from cspi.tasks.runtime.tracking import experiment_id, mlflow_client, run_url, tracking_uri

__all__ = [
    "ServerError",
    "configure",
    "experiment_id",
    "flow_run_url",
    "home",
    "mlflow_client",
    "prefect_session",
    "run_url",
    "tracking_uri",
]

"""An MLflow client whose errors hold no login, and say what to do when the server refuses one."""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from inspect import getmembers, isfunction, signature
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

from cspi.tasks.runtime.failures import AccessError, split_login, without_credentials

if TYPE_CHECKING:
    from mlflow import MlflowClient

_SHARING = (
    "In MLflow an experiment or a model belongs to whoever made it. Ask its owner or an "
    "administrator for the permission. To share a policy, each user needs EDIT on the experiments "
    "cspi/POLICY and cspi-journals, and MANAGE on the registered model cspi-POLICY."
)


@cache
def server_client() -> type["MlflowClient"]:
    """The class of a client for an HTTP server."""
    from mlflow import MlflowClient

    methods = getmembers(MlflowClient, isfunction)
    explained = {name: _explained(method) for name, method in methods if name[0] != "_"}
    return type("ServerClient", (MlflowClient,), explained)


def _explained(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def call(client: "MlflowClient", *args: Any, **kwargs: Any) -> Any:
        try:
            return method(client, *args, **kwargs)
        except Exception as error:
            if (status := _status(error)) in (401, 403):
                arguments = signature(method).bind(client, *args, **kwargs).arguments
                raise _refusal(client, status, method.__name__, arguments) from None
            if not (login := split_login(client.tracking_uri)[1]):
                raise
            # MLflow quotes URLs in an error, in a second copy of its text, and in its causes.
            if login in str(error):
                error.args = (str(error).replace(f"{login}@", ""),)
                vars(error)["message"] = str(error)
            raise error from None

    return call


def _status(error: BaseException) -> int | None:
    """The status that the server answered with. Uploads raise the HTTP library's own error."""
    from mlflow.exceptions import MlflowException

    if isinstance(error, MlflowException):
        return int(error.get_http_status_code())  # type: ignore[no-untyped-call]
    return getattr(getattr(error, "response", None), "status_code", None)


def _refusal(
    client: "MlflowClient", status: int, action: str, arguments: dict[str, Any]
) -> AccessError:
    server = f"MLflow at {without_credentials(client.tracking_uri)}"
    if status == 401:
        return AccessError(
            f"{server} wants a login, or does not accept this one. Set MLFLOW_TRACKING_USERNAME "
            "and MLFLOW_TRACKING_PASSWORD, or MLFLOW_TRACKING_TOKEN."
        )
    in_url = unquote(split_login(client.tracking_uri)[1].partition(":")[0])
    user = in_url or os.environ.get("MLFLOW_TRACKING_USERNAME")
    if not (user or os.environ.get("MLFLOW_TRACKING_TOKEN")):
        unnamed = " If the server has no logins, add its name to its MLFLOW_SERVER_ALLOWED_HOSTS."
    else:
        unnamed = ""
    return AccessError(
        f"{server} does not give {f'the user {user}' if user else 'you'} permission to "
        f"{action.replace('_', ' ')}{_resource(client, action, arguments)}. {_SHARING}{unnamed}"
    )


def _resource(client: "MlflowClient", action: str, arguments: dict[str, Any]) -> str:
    """What the permission is needed on, as far as this user may find out."""
    from mlflow import MlflowClient

    with suppress(Exception):  # Through MLflow's own methods, which do not come back here.
        experiment = arguments.get("experiment_id")
        if run_id := arguments.get("run_id"):
            experiment = MlflowClient.get_run(client, run_id).info.experiment_id
        if "experiment" in action and "name" in arguments:
            return f" (the experiment {arguments['name']})"
        if experiment and "model_version" not in action:
            return f" (the experiment {MlflowClient.get_experiment(client, experiment).name})"
        return f" (the registered model {arguments['name']})"
    return ""

"""All that cspi needs of MLflow's internals."""

from typing import Any


def build_store(url: str, artifacts: str) -> None:
    """Make a store's tables. A client would tie its default experiment to the working folder."""
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    SqlAlchemyStore(url, artifacts).engine.dispose()  # type: ignore[no-untyped-call]


def silence_links(client: Any) -> None:
    """Stop this client from printing each run's URL, login included, when the run ends."""
    client._tracking_client._log_url = lambda run_id: None


def serves_file_store(url: str) -> bool:
    """Whether the server says that it keeps runs in files. MLflow remembers the answer a while."""
    from mlflow.utils.credentials import get_default_host_creds
    from mlflow.utils.server_info import ServerInfoRequestError, fetch_server_info

    try:
        about = fetch_server_info(get_default_host_creds(url)).data  # type: ignore[no-untyped-call]
    except ServerInfoRequestError:
        return False  # The call that follows will say what is wrong with the server.
    return bool(about and about.get("store_type") == "FileStore")

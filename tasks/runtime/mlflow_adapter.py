"""All that cspi needs of MLflow's internals."""

from typing import Any


def build_store(url: str, artifacts: str) -> None:
    """Make a store's tables. A client would tie its default experiment to the working folder."""
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    SqlAlchemyStore(url, artifacts).engine.dispose()  # type: ignore[no-untyped-call]


def silence_links(client: Any) -> None:
    """Stop this client from printing each run's URL, login included, when the run ends."""
    client._tracking_client._log_url = lambda run_id: None

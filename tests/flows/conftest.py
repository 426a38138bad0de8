import pytest


@pytest.fixture(autouse=True)
def _no_progress_handler(monkeypatch):
    """After a command run in this process, later tests would log to its closed standard error."""
    monkeypatch.setattr("cspi.flows.cli.show_progress", lambda: None)

import pytest

from tests.support import policies


@pytest.fixture(scope="session")
def trial(tmp_path_factory):
    return policies.write_trial(tmp_path_factory.mktemp("trial") / "coupons.csv")


@pytest.fixture
def local_store(monkeypatch, tmp_path_factory):
    """One SQLite store for the tests that ask, in place of the shared MLflow server."""
    policies.use_store(monkeypatch, tmp_path_factory.getbasetemp() / "rollout")


@pytest.fixture
def over_http(local_store, servers, monkeypatch):
    """The shared server after all, for a test in a module that uses the local store."""
    for name, value in servers.environment.items():
        monkeypatch.setenv(name, value)


@pytest.fixture
def reviewed(servers, trial):
    return lambda policy=None, data=trial, **settings: policies.reviewed(data, policy, **settings)


@pytest.fixture
def first_adoption(servers, trial):
    return policies.first_adoption(trial)


@pytest.fixture
def adoption(first_adoption):
    """A review that adopts 0.5 in place of none, as the first look of a new policy."""
    return policies.reviewed_as(policies.new_name(), first_adoption)

"""A server reads every policy of its store, so these tests have a store of their own."""

import pytest

from cspi.tasks.config.sections import RolloutRules
from cspi.tasks.rollout.gate.submission import read_submission
from cspi.tasks.runtime import tracking_uri
from tests.support import policies


@pytest.fixture(scope="session")
def own_home(tmp_path_factory):
    return tmp_path_factory.mktemp("web")


@pytest.fixture(autouse=True)
def _in_own_home(own_home, monkeypatch):
    monkeypatch.setenv("CSPI_HOME", str(own_home))
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", tracking_uri())
    (own_home / "tokens.json").unlink(missing_ok=True)


@pytest.fixture
def reviewed(servers, tmp_path):
    """Review a new policy that adopts 0.5 in place of none."""

    def run(**settings):
        data = policies.write_trial(tmp_path / "coupons.csv")
        config = policies.config_of(policies.new_name(), **{"data": data} | settings)
        return read_submission(policies.review(config))

    return run


@pytest.fixture
def ramping(reviewed):
    """A policy at the first stage of its ramp, with a holdout."""
    adoption = reviewed()
    policies.start(adoption, rules=RolloutRules(stages=(0.3, 0.6, 1.0), holdout=0.2))
    return adoption.policy

"""A server reads every policy of its store, so these tests have a store of their own."""

import pytest

from cspi.flows.web.tokens import Tokens
from cspi.tasks.config.sections import RolloutRules
from cspi.tasks.rollout.gate import actions
from cspi.tasks.rollout.journal.store import Journal
from tests.support import policies


@pytest.fixture
def own_store(monkeypatch, tmp_path_factory):
    policies.use_store(monkeypatch, tmp_path_factory.getbasetemp() / "web")
    Tokens().path.unlink(missing_ok=True)


@pytest.fixture
def trial(own_store, servers, tmp_path):
    """A file whose review adopts 0.5 in place of none."""
    return policies.write_trial(tmp_path / "coupons.csv")


@pytest.fixture
def ramping(trial):
    """A policy at the first stage of its ramp, with a holdout."""
    adoption = policies.reviewed_as(policies.new_name(), policies.first_adoption(trial))
    rules = RolloutRules(stages=(0.3, 0.6, 1.0), holdout=0.2)
    actions.start(Journal(adoption.policy), adoption, policies.OWNER, rules)
    return adoption.policy

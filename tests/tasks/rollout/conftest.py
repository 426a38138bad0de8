import os

import pytest

from cspi.tasks.rollout.gate.submission import read_submission
from tests.support import policies


@pytest.fixture(scope="session")
def trial(tmp_path_factory):
    return policies.write_trial(tmp_path_factory.mktemp("trial") / "coupons.csv")


@pytest.fixture(scope="session")
def reviewed(servers, trial):
    """Run a real review, and return it as the gate reads it."""

    def run(policy=None, **settings):
        config = policies.config_of(policy or policies.new_name(), **{"data": trial} | settings)
        return read_submission(policies.review(config))

    return run


@pytest.fixture(scope="session")
def first_adoption(reviewed):
    return reviewed("first-adoption-" + os.environ.get("PYTEST_XDIST_WORKER", "main"))


@pytest.fixture
def adoption(first_adoption):
    """A review that adopts 0.5 in place of none, as the first look of a new policy."""
    return policies.reviewed_as(policies.new_name(), first_adoption)

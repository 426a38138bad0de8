import numpy as np
import pytest

import cspi
from tests.support.health import trial


def test_a_goal_takes_one_guardrail_or_none_without_a_list():
    guardrail = cspi.Guardrail("returns", 0.1)
    assert cspi.Goal(guardrails=guardrail) == cspi.Goal(guardrails=[guardrail])
    assert cspi.Goal(guardrails=None) == cspi.Goal()


@pytest.mark.parametrize(("name", "given"), [("goal", {"min_gain": 1}), ("options", {"folds": 3})])
def test_a_dict_in_place_of_settings_is_refused(name, given):
    experiment = cspi.Experiment(**trial(np.random.default_rng(0)))
    with pytest.raises(cspi.InputError, match=f"{name} is a dict; build it with cspi"):
        cspi.improve(experiment, baseline="none", **{name: given})

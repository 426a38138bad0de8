import pytest

from cspi.errors import InputError
from cspi.flows.cli.options import read_config
from cspi.tasks.config.sections import RolloutRules
from tests.support.policies import config_of


def test_every_mistake_in_both_tables_is_told_at_once():
    with pytest.raises(InputError) as caught:
        config_of("p", schedule={"review": 12}, rollout={"holdout": 10, "aprovals": 1})
    for words in ('"reviews"?', "needs reviews", "holdout in [rollout] is 10", '"approvals"?'):
        assert words in str(caught.value)


@pytest.mark.parametrize("stages", [[5, 25, 100], [0.05, 0.25, 1]])
def test_stages_are_percentages_or_shares(stages):
    assert config_of("p", rollout={"stages": stages}).rules.stages == (0.05, 0.25, 1.0)


@pytest.mark.parametrize("stages", [[], [5, 50], [50, 5, 100], [0, 100], ["5%", 100], [True], 100])
def test_stages_must_rise_to_everyone(stages):
    with pytest.raises(InputError, match="rising percentages"):
        config_of("p", rollout={"stages": stages})


def test_a_review_s_own_rules_can_tighten_the_gate_and_have_no_say_in_the_ramp():
    policy = RolloutRules(approvals=1, max_age_days=10, holdout=0.2)
    assert policy.held_to(None) == policy.held_to(RolloutRules(stages=(1,))) == policy
    strict = {"approvals": 2, "self_approval": False, "max_age_days": 5}
    assert policy.held_to(RolloutRules(**strict)) == RolloutRules(**strict, holdout=0.2)


def test_a_rolling_window_needs_a_time_column():
    with pytest.raises(InputError, match="needs a time_column"):
        config_of("p", schedule={"reviews": 12, "window_days": 30})


def test_a_webhook_is_never_shown_or_stored():
    config = config_of("p", schedule={"reviews": 12, "webhook": "https://127.0.0.1/s3cret"})
    assert "s3cret" not in f"{config!r} {dict(config)} {config.schedule}"
    with pytest.raises(InputError, match="webhook") as caught:
        config_of("p", schedule={"reviews": 12, "webhook": "127.0.0.1/s3cret"})
    assert "s3cret" not in str(caught.value)


def test_a_flag_changes_one_review_s_gamma_and_not_the_budget(tmp_path):
    path = tmp_path / "policy.toml"
    columns = "\n".join(f'{key} = "{key}"' for key in ("data", "score", "treatment", "outcome"))
    path.write_text(f'{columns}\nbaseline = "none"\ngamma = 0.1\n[schedule]\nreviews = 4\n')
    config = read_config({"config": path, "gamma": 0.4})
    assert (config.gamma, config.schedule.gamma) == (0.4, 0.1)

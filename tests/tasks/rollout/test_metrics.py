import pytest

from cspi.tasks.rollout.journal.metrics import Metrics
from tests.support.policies import config_of

RETURNS = {"name": "returns", "margin": 0.1, "lower_is_better": True}


def departures(**settings):
    agreed = config_of("coupon", cost="price", guardrails=[RETURNS])
    return list(Metrics.of(agreed.changed(**settings)).departures(Metrics.of(agreed)))


@pytest.mark.parametrize(
    "settings",
    [
        {"outcome": "Spend", "cost": "PRICE", "guardrails": [RETURNS | {"name": "Returns"}]},
        {"guardrails": [RETURNS | {"margin": 0.05}]},
        {"guardrails": [{"name": "visits", "margin": 1}, RETURNS]},
    ],
)
def test_another_spelling_or_a_stricter_guardrail_is_no_departure(settings):
    assert departures(**settings) == []


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"outcome": "clicks"}, "higher clicks, not higher spend"),
        ({"lower_is_better": True}, "lower spend, not higher spend"),
        ({"cost": None}, "cost is 0.0, not price"),
        ({"guardrails": []}, "returns may rise by at most 0.1"),
        ({"guardrails": [RETURNS | {"margin": 0.2}]}, "returns may rise by at most 0.1"),
        ({"guardrails": [RETURNS | {"lower_is_better": False}]}, "returns may rise"),
    ],
)
def test_each_departure_is_named(settings, words):
    (departure,) = departures(**settings)
    assert words in departure

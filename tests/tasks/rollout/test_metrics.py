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


MEN = {"treatment": "segment", "treated": "Mens E-Mail", "control": "No E-Mail"}


@pytest.mark.parametrize(
    ("agreed", "asked", "departs"),
    [
        (MEN, MEN | {"treated": "Womens E-Mail"}, True),
        (MEN, MEN | {"control": "Womens E-Mail"}, True),
        (MEN, MEN | {"treated": None}, True),
        (MEN, MEN | {"treated": " mens e-mail", "control": None}, False),
        (MEN, {"treatment": "treatment"}, False),
        (MEN, {"treatment": "Treatment", "treated": 1, "control": 0}, False),
        (MEN, {"treatment": "treatment", "control": 1}, True),
        (MEN, {"treatment": "treatment", "treated": "Womens E-Mail"}, True),
        ({"treatment": "treatment"}, MEN, True),
        ({}, {"treated": "yes"}, False),
        ({}, {"control": 1}, True),
        ({}, {"treatment": "call"}, True),
        ({"weight": "w"}, {}, True),
        ({}, {"weight": "w"}, True),
        ({"weight": "w"}, {"weight": "W"}, False),
        ({"cluster": "shop"}, {}, True),
        ({}, {"cluster": "shop"}, False),
        ({"strata": ["site"]}, {}, True),
        ({"strata": ["site"]}, {"strata": ["week", "Site"]}, False),
        ({"strata": ["site"]}, {"treatment": "treatment"}, False),
        ({}, {"cap": 500}, True),
        ({"combine": "sum"}, {"combine": "max"}, True),
        ({}, {"missing": "zero"}, True),
        ({}, {"missing": "drop"}, False),
        ({"max_share": 0.3}, {}, True),
        ({"max_share": 0.3}, {"max_share": 0.2}, False),
        ({"min_gain": 0.1}, {}, True),
    ],
)
def test_another_treatment_or_looser_terms_depart_and_a_log_does_not(agreed, asked, departs):
    agreed, asked = (Metrics.of(config_of("coupon", **each)) for each in (agreed, asked))
    assert bool(list(asked.under(agreed).departures(agreed))) == departs


def test_metrics_recorded_without_a_treatment_take_any():
    asked = Metrics.of(config_of("coupon", **MEN, weight="w"))
    assert list(asked.departures(Metrics(outcome="spend"))) == []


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

"""In memory, the same seed gives the release's numbers. No server is needed."""

import pytest

from tests.release.programs import reviews
from tests.support.release import differences, run_program


@pytest.fixture(scope="module")
def released(release):
    return run_program(reviews.in_memory, release=release)


@pytest.mark.parametrize("case", reviews.IN_MEMORY)
def test_the_numbers_are_those_of_the_release(case, released):
    assert differences(released[case], reviews.IN_MEMORY[case]()) == []


def test_the_cases_reach_every_part_of_a_decision(released):
    decisions = [released[case] for case in reviews.CASES]
    assert {each["method"] for each in decisions if each["adopted"]} == set(reviews.METHODS)
    assert not all(each["adopted"] for each in decisions)
    assert any(each["left_out"] for each in decisions)
    assert any(bound["guardrails"] for each in decisions for bound in each["tested"])
    assert any(each["tuning"] and each["tuning"]["trace"] for each in decisions)
    assert 0 < released["plan"]["outlooks"][0]["chance"] < 1

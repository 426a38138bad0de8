"""Partition by partition, the same seed gives the release's numbers. No server is needed."""

import pytest

from tests.release.programs import partitioned
from tests.release.programs.reviews import CASES, in_parts
from tests.support.release import differences, partitioned_decision, run_program


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("parts")


@pytest.fixture(scope="module")
def released(release, folder):
    return run_program(partitioned.under_the_release, folder, release=release)


@pytest.mark.parametrize("case", partitioned.CHOSEN)
def test_the_numbers_are_those_of_the_release(case, released, folder):
    assert released[case] is not None, "the release refused the data"
    assert differences(released[case], partitioned_decision(in_parts(CASES[case], folder))) == []

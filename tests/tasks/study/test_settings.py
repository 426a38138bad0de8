import pytest

from cspi import InputError
from cspi.study.menus import MENU_WORLDS
from cspi.study.synthetic import SYNTHETIC
from cspi.tasks.study.settings import MENU_NAMES, SYNTHETIC_NAMES, WORLD_GROUPS, StudySettings


def test_the_names_offered_are_the_worlds_that_exist():
    assert tuple(SYNTHETIC) == SYNTHETIC_NAMES
    assert tuple(MENU_WORLDS) == MENU_NAMES
    assert all(SYNTHETIC[name].harmful.all() for name in WORLD_GROUPS["null"])


def test_groups_expand_and_a_world_runs_once():
    assert StudySettings(worlds=["dgp2", "paper"]).world_names == ["dgp2", "dgp1", "dgp3"]


def test_every_mistake_comes_in_one_message():
    with pytest.raises(InputError) as caught:
        StudySettings(
            worlds=["revenu", "jobs"],
            methods=["ful-band"],
            gammas=[0.7],
            replicates=1,
            cutoffs=["x"],
            guard="maybe",
        )
    assert len(caught.value.problems) == 7
    for part in ("revenue", "full-band", "--jobs FILE", "0.7"):
        assert part in str(caught.value)

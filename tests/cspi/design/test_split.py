import numpy as np
import pytest
from numpy.testing import assert_array_equal

import cspi
from cspi.design.question import pose
from cspi.design.split import draw_split
from tests.support.experiments import trial


def split_of(arguments, seed=0, **options):
    asked = {"baseline": "none", "seed": seed, "options": cspi.Options(**options)}
    return draw_split(pose(cspi.Experiment(**arguments), **asked), tune_and_test=True)


def test_sides_share_out_the_rows_and_each_arm_as_asked():
    arguments = trial(rows=1000, share=0.1)
    split, treated = split_of(arguments, tune_share=0.3, folds=4), arguments["treatment"]
    assert sorted([*split["tune"].rows, *split["test"].rows]) == list(range(1000))
    assert len(split["tune"].rows) == pytest.approx(300, abs=1)
    assert treated[split["tune"].rows].sum() == pytest.approx(0.3 * treated.sum(), abs=1)
    for side in split.values():
        treated_by_fold = np.bincount(side.fold, side.take(treated))
        assert len(treated_by_fold) == 4
        assert np.ptp(treated_by_fold) <= 1


def test_a_cluster_is_never_divided():
    cluster = np.random.default_rng(0).integers(0, 60, 4000)
    split = split_of(trial() | {"cluster": cluster})
    assert not set(cluster[split["tune"].rows]) & set(cluster[split["test"].rows])
    for side in split.values():
        members = side.take(cluster)
        assert len(set(zip(members, side.fold, side.for_stopping, strict=True))) == len(
            set(members)
        )


def test_the_seed_alone_decides_the_split():
    arguments = trial()
    first = split_of(arguments)["tune"].rows
    assert_array_equal(split_of(arguments | {"outcome": -arguments["outcome"]})["tune"].rows, first)
    assert set(split_of(arguments, seed=1)["tune"].rows) != set(first)

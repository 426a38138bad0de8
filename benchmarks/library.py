"""The Python calls on a million rows."""

from collections.abc import Iterator

import numpy as np

import cspi
from benchmarks.data import COVARIATES, experiment_frame
from benchmarks.measure import Figure, median_seconds, seconds

ROWS = 1_000_000


def curve() -> Iterator[Figure]:
    frame = experiment_frame(ROWS)
    score, outcome = frame["score"].to_numpy(), frame["outcome"].to_numpy()
    predictions = (frame["x0"], frame["x0"] + 0.3 * score)
    experiment = cspi.Experiment(
        score=score, treatment=frame["treated"], outcome=outcome, predictions=predictions
    )
    cutoffs, squares = np.linspace(-2, 2, 200), outcome**2

    def bare() -> None:
        bins = np.searchsorted(cutoffs, score, side="right")
        np.bincount(bins, outcome)
        np.bincount(bins, squares)

    floor, ours = median_seconds(
        [bare, lambda: cspi.gain_curve(experiment, baseline="none", cutoffs=cutoffs)], rounds=15
    )
    detail = f"{ours:.3f} s against {floor:.3f} s."
    yield Figure("gain_curve over a bare binning pass", ours / floor, 2, detail)


def improve() -> Iterator[Figure]:
    from doubleml import DoubleMLData, DoubleMLIRM
    from lightgbm import LGBMRegressor
    from sklearn.dummy import DummyClassifier

    frame = experiment_frame(ROWS)
    data = DoubleMLData(frame, "outcome", "treated", ["score", *COVARIATES])
    rival = DoubleMLIRM(data, LGBMRegressor(verbose=-1), DummyClassifier(), n_folds=5)
    rival_seconds = seconds(rival.fit)
    experiment = cspi.Experiment.from_frame(
        frame, score="score", treatment="treated", outcome="outcome", covariates=COVARIATES
    )
    for method, target in (("full-band", 10), ("cspi-mt", 7)):
        ours, se = _timed_improve(experiment, method)
        detail = f"{ours:.1f} s against {rival_seconds:.1f} s."
        yield Figure(
            f"{method}: times as fast as DoubleML", rival_seconds / ours, target, detail, True
        )
        detail = f"{se:.5f} against {rival.se[0]:.5f}, for treating everyone."
        yield Figure(f"{method}: standard error over DoubleML's", se / rival.se[0], 1.02, detail)


def _timed_improve(experiment: cspi.Experiment, method: str) -> tuple[float, float]:
    curves = []
    taken = seconds(
        lambda: curves.append(cspi.improve(experiment, baseline="none", method=method).curve)
    )
    return taken, float(curves[0].se[curves[0].cutoffs == -np.inf][0])

"""The files that let a reviewer check each stage without running cspi."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from cspi.data.origin import Origin
from cspi.design.split import SideName, Split
from cspi.estimation.nuisance.fitting import Nuisance
from cspi.inference.evidence import Estimates, Evidence
from cspi.policy.cutoffs import cutoff_label
from cspi.results import Decision
from cspi.tasks.record.codec import to_json
from cspi.tasks.tables.writing import to_csv_text


def write_text(path: Path, text: str) -> None:
    """The file appears whole or not at all."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.draft")
    draft.write_text(text, encoding="utf-8")
    draft.replace(path)


def write_json(path: Path, value: object) -> None:
    write_text(path, to_json(value))


def write_membership(path: Path, origin: Origin, split: Split) -> None:
    """Each row's side and fold, under the data's own row number."""
    everything = split["all"]
    columns: dict[str, Any] = {
        "row": everything.rows if origin.row_numbers is None else origin.row_numbers,
        "all_rows_fold": everything.fold,
    }
    if origin.files is not None:
        columns["file"] = origin.files
    if "test" in split:
        side, fold = np.zeros_like(everything.fold), np.zeros_like(everything.fold)
        side[split["test"].rows] = 1
        for half in (split["tune"], split["test"]):
            fold[half.rows] = half.fold
        columns |= {"side": pa.DictionaryArray.from_arrays(side, ["tune", "test"]), "fold": fold}
    pq.write_table(
        pa.table(columns),
        path,
        use_dictionary=[name for name in columns if name != "row"],
        column_encoding={"row": "DELTA_BINARY_PACKED"},
    )


def write_models(folder: Path, nuisances: Mapping[SideName, Nuisance]) -> None:
    """One JSON file for each side. A user's own estimators are pickled beside it."""
    for side, nuisance in nuisances.items():
        if not nuisance.fits:
            continue
        models = [
            {"target": fit.target.name, "fold": fold, **fit.models[fold].export()}
            for fit in nuisance.fits
            for fold in sorted(fit.models)
        ]
        estimators = {
            (model["target"], model["fold"]): model.pop("estimator")
            for model in models
            if "estimator" in model
        }
        write_json(folder / f"{side}.json", {"features": nuisance.encoding, "models": models})
        if estimators:
            (folder / f"{side}-estimators.pickle").write_bytes(cloudpickle.dumps(estimators))


def write_estimates(folder: Path, estimates: Estimates) -> None:
    for side, evidence in estimates.by_side.items():
        table = _estimates_table(evidence)
        _write_csv(folder / f"{side}.csv", table)
        kept = np.flatnonzero(np.tile(evidence.has_overlap, len(evidence.estimate)))
        labels = table["cutoff"].tolist()
        if evidence.question.goal.guardrails:
            labels = (table["metric"] + " at " + table["cutoff"]).tolist()
        covariance = pd.DataFrame(evidence.covariance[np.ix_(kept, kept)], columns=labels)
        covariance.insert(0, "cutoff", labels)
        _write_csv(folder / f"{side}-covariance.csv", covariance)


def write_test(folder: Path, decision: Decision) -> None:
    """The selection and the bounds, as tables."""
    bounds = [
        {"cutoff": bound.cutoff, "metric": name, "estimate": estimate, "lower_bound": lower}
        | {"must_exceed": floor, "cutoff_passed": bound.passed}
        for bound in decision.tested
        for name, estimate, lower, floor in [
            (decision.outcome_name, bound.estimate, bound.lower_bound, decision.goal.min_gain),
            *((g.name, g.estimate, g.lower_bound, -g.margin) for g in bound.guardrails),
        ]
    ]
    _write_rows(folder / "bounds.csv", bounds)
    if tuning := decision.tuning:
        candidates = {
            "cutoff": [cutoff_label(cutoff) for cutoff in tuning.tune.cutoffs.tolist()],
            "tune_gain": tuning.tune.gain,
            "pass_probability": tuning.pass_probability,
            "selected": np.isin(tuning.tune.cutoffs, tuning.selected),
        }
        _write_csv(folder / "selection.csv", pd.DataFrame(candidates))
        _write_rows(folder / "selection-trace.csv", [vars(step) for step in tuning.trace])


def _estimates_table(evidence: Evidence) -> pd.DataFrame:
    question, kept = evidence.question, evidence.has_overlap
    names = [question.outcome_name, *(guardrail.name for guardrail in question.goal.guardrails)]
    controls, treated = evidence.sums.support.by_arm[:, kept].astype(int)
    labels = pd.Series(map(cutoff_label, question.grid.cutoffs[kept].tolist()), dtype="str")
    return pd.concat(
        pd.DataFrame(
            {
                "cutoff": labels,
                "metric": name,
                "gain": evidence.estimate[metric, kept],
                "se": evidence.se[metric, kept],
                "treated_rows_moved": treated,
                "control_rows_moved": controls,
            }
        )
        for metric, name in enumerate(names)
    ).reset_index(drop=True)


def _write_rows(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    if rows:
        _write_csv(
            path, pd.DataFrame({**row, "cutoff": cutoff_label(row["cutoff"])} for row in rows)
        )


def _write_csv(path: Path, table: pd.DataFrame) -> None:
    write_text(path, to_csv_text(table))

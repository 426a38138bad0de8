"""The files that let a reviewer check each stage without running cspi."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from cspi.data.origin import Origin
from cspi.design.split import Split
from cspi.estimation.nuisance.features import Encoding
from cspi.estimation.nuisance.fitting import Models
from cspi.inference.evidence import Estimates, Evidence
from cspi.policy.cutoffs import cutoff_label
from cspi.results import Decision
from cspi.tasks.record.codec import to_json
from cspi.tasks.tables.writing import to_csv_text


def write_file(path: Path, content: str | bytes) -> None:
    """Write a file so that it appears whole or not at all."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.draft")
    draft.write_bytes(content.encode() if isinstance(content, str) else content)
    draft.replace(path)


def write_json(path: Path, value: object) -> None:
    write_file(path, to_json(value))


def membership(origin: Origin, split: Split) -> bytes:
    """List each row's side and fold as Parquet, under the data's own row number."""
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
    file = io.BytesIO()
    pq.write_table(
        pa.table(columns),
        file,
        use_dictionary=[name for name in columns if name != "row"],
        column_encoding={"row": "DELTA_BINARY_PACKED"},
    )
    return file.getvalue()


def model_files(models: Models, encoding: Encoding | None) -> dict[str, bytes]:
    """Make one JSON file for each side. A user's own estimators are pickled beside it."""
    files = {}
    for side, by_target in models.items():
        fits = [
            {"target": target, "fold": fold, **by_fold[fold].export()}
            for target, by_fold in by_target.items()
            for fold in sorted(by_fold)
        ]
        own = {
            (fit["target"], fit["fold"]): fit.pop("estimator") for fit in fits if "estimator" in fit
        }
        files[f"models/{side}.json"] = to_json({"features": encoding, "models": fits}).encode()
        if own:
            files[f"models/{side}-estimators.pickle"] = cloudpickle.dumps(own)
    return files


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
    labels = pd.Series(map(cutoff_label, question.candidates.cutoffs[kept].tolist()), dtype="str")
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
    write_file(path, to_csv_text(table))

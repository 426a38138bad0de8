"""The files that let a reviewer check each stage without running cspi."""

import io
from collections.abc import Mapping, Sequence
from itertools import compress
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
from cspi.policy.rule import Rule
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
        question = evidence.question
        rules = list(compress(question.candidates.rules, evidence.has_overlap))
        names = [question.outcome_name, *(guardrail.name for guardrail in question.goal.guardrails)]
        _write_csv(folder / f"{side}.csv", _estimates_table(evidence, rules, names))
        kept = np.flatnonzero(np.tile(evidence.has_overlap, len(names)))
        labels = [cutoff_label(rule.cutoff) if question.is_plain else rule.key for rule in rules]
        if question.goal.guardrails:
            labels = [f"{name} at {label}" for name in names for label in labels]
        covariance = pd.DataFrame(evidence.covariance[np.ix_(kept, kept)], columns=labels)
        covariance.insert(0, "cutoff", labels)
        _write_csv(folder / f"{side}-covariance.csv", covariance)


def write_test(folder: Path, decision: Decision) -> None:
    """The selection and the bounds, as tables."""
    plain = not decision.curves
    bounds = [
        _naming(decision.rule_of(bound), plain)
        | {"metric": name, "estimate": estimate, "lower_bound": lower}
        | {"must_exceed": floor, "cutoff_passed": bound.passed}
        for bound in decision.tested
        for name, estimate, lower, floor in [
            (decision.outcome_name, bound.estimate, bound.lower_bound, decision.goal.min_gain),
            *((g.name, g.estimate, g.lower_bound, -g.margin) for g in bound.guardrails),
        ]
    ]
    _write_rows(folder / "bounds.csv", bounds)
    if tuning := decision.tuning:
        candidates = _rules_table(decision.rules_on(tuning.tune), plain).assign(
            tune_gain=tuning.tune.gain,
            pass_probability=tuning.pass_probability,
            selected=np.isin(tuning.tune.cutoffs, tuning.selected),
        )
        _write_csv(folder / "selection.csv", candidates)
        measures = ("correlation", "critical_value", "slack", "added")
        steps = [
            _naming(decision.rule_of(step), plain) | {name: vars(step)[name] for name in measures}
            for step in tuning.trace
        ]
        _write_rows(folder / "selection-trace.csv", steps)


def write_learnt_scores(folder: Path, decision: Decision) -> None:
    """Each file holds exactly the text whose hash is in the score's name."""
    for learnt in decision.learnt:
        write_file(folder / f"{learnt.name}.json", learnt.text)


def _estimates_table(
    evidence: Evidence, rules: Sequence[Rule], names: Sequence[str]
) -> pd.DataFrame:
    kept, table = evidence.has_overlap, _rules_table(rules, evidence.question.is_plain)
    controls, treated = evidence.sums.support.by_arm[:, kept].astype(int)
    return pd.concat(
        table.assign(
            metric=name,
            gain=evidence.estimate[metric, kept],
            se=evidence.se[metric, kept],
            treated_rows_moved=treated,
            control_rows_moved=controls,
        )
        for metric, name in enumerate(names)
    ).reset_index(drop=True)


def _naming(rule: Rule, plain: bool) -> dict[str, Any]:
    """The cells that say which rule a row is about."""
    whose = {} if plain else {"score": rule.score, "arm": "" if rule.arm is None else str(rule.arm)}
    return whose | {"cutoff": cutoff_label(rule.cutoff)}


def _rules_table(rules: Sequence[Rule], plain: bool) -> pd.DataFrame:
    columns = ["cutoff"] if plain else ["score", "arm", "cutoff"]
    return pd.DataFrame([_naming(rule, plain) for rule in rules], columns=columns, dtype="str")


def _write_rows(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    if rows:
        _write_csv(path, pd.DataFrame(rows))


def _write_csv(path: Path, table: pd.DataFrame) -> None:
    write_file(path, to_csv_text(table))

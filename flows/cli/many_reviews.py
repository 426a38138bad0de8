"""What `cspi review` does with more than one --config."""

import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cspi.errors import InputError
from cspi.flows.cli.dry_run import ask_before_spending
from cspi.flows.cli.options import reached, read_config
from cspi.flows.terminal import print_json, say
from cspi.tasks.runtime import prefect_session
from cspi.tasks.runtime.failures import describe_failure

if TYPE_CHECKING:
    from cspi.tasks.review.finishing import Review

_FORMAT = 1


def review_many(
    paths: Sequence[Path], flags: Mapping[str, Any], scheduler: str | None, as_json: bool, ask: bool
) -> None:
    """Exit with 0 if every review finished, 2 if only bad input stopped any, and 1 otherwise."""
    results: dict[Path, Review | Exception] = {}
    configs = {}
    for path in paths:
        try:
            configs[path] = read_config({**flags, "config": path})
        except InputError as error:
            results[path] = error
    address = reached(scheduler)
    with prefect_session():
        for config in configs.values() if ask else ():
            with suppress(InputError):  # Each review reports its own.
                ask_before_spending(config, None)
        from cspi.flows.many_reviews import Failure, many_reviews

        for path, ended in zip(configs, many_reviews([*configs.values()], address), strict=True):
            results[path] = ended.error if isinstance(ended, Failure) else ended

    entries = [_entry(path, results[path]) for path in dict.fromkeys(paths)]
    if as_json:
        print_json({"format": _FORMAT, "reviews": entries})
    _show(entries, as_json)
    sys.exit(min((entry["exit_code"] for entry in entries if entry["exit_code"]), default=0))


def _entry(path: Path, result: "Review | Exception") -> dict[str, Any]:
    if not isinstance(result, Exception):
        return {"config": str(path), "exit_code": 0, "error": None, "review": result.summary()}
    error = "\n".join([describe_failure(result), *getattr(result, "__notes__", ())])
    code = 2 if isinstance(result, InputError) else 1
    return {"config": str(path), "exit_code": code, "error": error, "review": None}


def _show(entries: Sequence[Mapping[str, Any]], as_json: bool) -> None:
    from cspi.tasks.record.standing import qualified

    for entry in entries:
        name, review = entry["config"], entry["review"]
        if review is None:
            say(f"Error in {name}: {entry['error']}", err=True)
            continue
        for note in review["notes"]:
            say(f"Note in {name}: {note}", err=True)
        for warning in review["warnings"]:
            say(f"Warning in {name}: {warning}", err=True)
        if as_json:
            for doubt in review["doubts"]:
                say(f"Doubt in {name}: {doubt}", err=True)
            continue
        verdict = qualified(review["decision"].upper(), review["doubts"], review["weaknesses"])
        say(f"{review['policy']}: {verdict}. {review['reason']}")
        doubts = [f"Doubt: {doubt}" for doubt in review["doubts"]]
        for line in (*doubts, *review["advice"], f"Report: {review['report']}"):
            say(f"  {line}")
    finished = sum(entry["review"] is not None for entry in entries)
    say(f"{finished} of {len(entries)} reviews finished.", err=True)

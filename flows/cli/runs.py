"""`cspi runs`."""

from typing import TYPE_CHECKING

import click

from cspi.flows.cli.options import json_flag
from cspi.flows.terminal import print_json, say, say_columns
from cspi.tasks.config.checked import checked_policy_name
from cspi.tasks.runtime.failures import describe_failure
from cspi.text import amount, listing

if TYPE_CHECKING:
    from cspi.tasks.record.listing import Listed

FORMAT = 1
_HEADINGS = ("RUN", "STARTED (UTC)", "POLICY", "RESULT", "BASELINE", "CUTOFF", "GAIN", "BOUND")


@click.command()
@click.option("--policy", metavar="NAME", help="List only this policy's reviews.")
@click.option("--sync", is_flag=True, help="First log the reviews saved while MLflow was away.")
@json_flag
def command(policy: str | None, sync: bool, as_json: bool) -> None:
    """List the reviews, newest first.

    Other commands take the first characters of a run's id, as shown here, for the whole.
    """
    policy = None if policy is None else checked_policy_name(policy)
    from cspi.tasks.record.codec import encode
    from cspi.tasks.record.listing import list_reviews
    from cspi.tasks.record.store import unlogged_run_ids

    if sync:
        _sync(unlogged_run_ids())
    # Said first, because it is true even while MLflow cannot list anything.
    if (waiting := unlogged_run_ids()) and not sync:
        say(
            f"Note: reviews saved on this machine but not yet in MLflow: {len(waiting)}. "
            "`cspi runs --sync` logs them.",
            err=True,
        )
    reviews = list_reviews(policy)
    if as_json:
        print_json({"format": FORMAT, "runs": encode(reviews, named=True), "unlogged": waiting})
    elif reviews:
        say_columns([[*_HEADINGS, "METHOD"], *map(_row, reviews)])
        _show_doubts(reviews)
    else:
        whose = f" of {policy}" if policy else ""
        say(f"There is no review{whose} yet. `cspi review` runs one.")
    if sync and waiting:
        raise click.exceptions.Exit(1)


def _sync(run_ids: list[str]) -> None:
    """One review that cannot be logged does not hold up the others."""
    from cspi.tasks.record.store import log_review, review_folder

    for run_id in run_ids:
        try:
            log_review(run_id)
        except Exception as error:
            cause = describe_failure(error)
            say(f"Could not log the review saved in {review_folder(run_id)}: {cause}", err=True)
        else:
            say(f"Logged the review {run_id}.", err=True)


def _show_doubts(reviews: list["Listed"]) -> None:
    """A schedule may raise one doubt every time, so each is told once."""
    from cspi.tasks.record.standing import SHORT_ID

    runs: dict[str, list[str]] = {}
    for review in reviews:
        for doubt in review.doubts:
            runs.setdefault(doubt, []).append(review.run_id[:SHORT_ID])
    for doubt, ids in runs.items():
        say(f"Doubt in {listing(ids)}: {doubt}")


def _row(review: "Listed") -> list[str]:
    from cspi.tasks.record.standing import SHORT_ID

    untested = " (no guarantee)" if review.guaranteed is False and not review.weaknesses else ""
    gains = (review.gain, review.lower_bound) if review.decision == "adopt" else (None, None)
    capped = "" if review.cap is None else " capped"
    return [
        review.run_id[:SHORT_ID],
        f"{review.started:%Y-%m-%d %H:%M}",
        review.policy,
        review.result,
        *_rules(review),
        *("-" if gain is None else amount(gain) + capped for gain in gains),
        f"{review.method or '-'}{untested}",
    ]


def _rules(review: "Listed") -> list[str]:
    """The baseline and the decided rule: as bare cutoffs, unless a score or an arm was chosen."""
    old, new = review.baseline_rule, review.rule
    if old is None or new is None:
        return ["-", "-"]
    bare = old.ranks_like(new) and not new.among_several
    return [rule.cutoff_text if bare else rule.describe(brief=True) for rule in (old, new)]

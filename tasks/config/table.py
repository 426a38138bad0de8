"""Every setting of a review, gathered from the classes that declare them."""

from collections.abc import Collection
from dataclasses import dataclass

from cspi.data.columns import Columns
from cspi.declaration import Kind, setting, settings_of
from cspi.settings import Goal, Options, Settings
from cspi.tasks.tables import Source
from cspi.text import did_you_mean


@dataclass(frozen=True)
class Recording:
    """The settings that only a recorded review has."""

    policy: str | None = setting(
        Kind.TEXT,
        "NAME",
        "Groups reviews, and names their error budget and rollout.",
        default=None,
        otherwise="OUTCOME-by-SCORE",
    )
    suite: str | None = setting(
        Kind.TEXT, "FILE", "A Great Expectations suite of your own, as JSON.", default=None
    )


SOURCE = settings_of(Source)
GROUPS = {
    "Columns": settings_of(Columns),
    "The question": settings_of(Settings) | settings_of(Recording),
    "The goal": settings_of(Goal),
    "The method's dials": settings_of(Options),
    "Reading the data": SOURCE,
}
SETTINGS = {name: declared for group in GROUPS.values() for name, declared in group.items()}


def unknown_keys(given: Collection[str], known: Collection[str], place: str = "") -> list[str]:
    return [
        f"There is no setting {key!r}{place}. "
        + (did_you_mean(key, known) or f"The settings are {', '.join(known)}.")
        for key in given
        if key not in known
    ]

"""MLflow's model registry, kept in line with the journal.

The journal decides; versions and aliases only follow. So a command that dies half-way leaves
nothing that the next one does not mend.
"""

import hashlib
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from cspi.errors import InputError
from cspi.policy.cutoffs import cutoff_label
from cspi.policy.serving import ServingPlan
from cspi.tasks.config.sections import stated_share
from cspi.tasks.record.codec import to_json
from cspi.tasks.rollout.journal.events import Release
from cspi.tasks.rollout.journal.state import State
from cspi.tasks.rollout.journal.store import JOURNALS, POINTER, Journal, despite_race
from cspi.tasks.rollout.serving.plans import plans_by_alias
from cspi.tasks.runtime import ServerError, experiment_id, mlflow_client
from cspi.tasks.runtime.failures import AccessError

if TYPE_CHECKING:
    from mlflow.entities.model_registry import ModelVersion, RegisteredModel

WITHDRAWN = "cspi.withdrawn"
_DIGEST = "cspi.plan_sha256"


def model_name(policy: str) -> str:
    """The prefix keeps cspi away from a team's own model of the same name."""
    return f"cspi-{policy}"


@contextmanager
def open_policy(policy: str, align: bool = True) -> Iterator[Journal]:
    """The policy's journal. The registry is brought in line after the block, even a refused one.

    Without `align`, that is left to the caller unless the block is refused.
    """
    journal = Journal(policy)
    registry = Registry(journal)
    with suppress(ServerError):  # A registry that is down must not hold up a rollback.
        registry.require_same_journal()
    try:
        yield journal
    except InputError:
        with suppress(ServerError):
            registry.align()
        raise
    if align:
        registry.align()


class Registry:
    def __init__(self, journal: Journal) -> None:
        self._journal, self._name = journal, model_name(journal.policy)
        self._client = mlflow_client()

    def aliases(self) -> dict[str, int]:
        with self._asking():
            return _aliases_of(self._model())

    def require_same_journal(self) -> None:
        with self._asking():
            self._own_model()

    def align(self) -> tuple[dict[str, int], dict[str, int]]:
        """Make any missing version, and point each alias at its plan.

        Returns the aliases' versions as they were found, and as they were left.
        """
        with self._asking():
            found = left = _aliases_of(self._own_model())
            while plans := plans_by_alias(self._journal.state):
                wanted = self._versions_of(plans)
                if not self._point_aliases(left, wanted):
                    break
                # Another process may have moved on meanwhile, and these aliases undone its own.
                left = _aliases_of(self._model())
                if plans_by_alias(self._journal.read()) == plans:
                    break
            self._mark_withdrawn(self._journal.state)
        return found, left

    @contextmanager
    def _asking(self) -> Iterator[None]:
        from mlflow.exceptions import MlflowException

        try:
            yield
        except (MlflowException, OSError, AccessError) as error:
            said = str(error) if isinstance(error, AccessError) else str(error)[:200]
            raise ServerError(
                f"The journal of {self._journal.policy} is up to date, and `cspi assign` follows "
                f"it, but the registered model may not ({said}). `cspi rollout status` "
                "brings it in line."
            ) from error

    def _point_aliases(self, now: dict[str, int], wanted: dict[str, int]) -> bool:
        """Whether any alias had to change."""
        for alias, number in wanted.items():
            if now.get(alias) != number:
                set_alias = self._client.set_registered_model_alias
                despite_race(set_alias, self._name, alias, str(number))
        leftover = "candidate" in now and "candidate" not in wanted
        if leftover:
            despite_race(self._client.delete_registered_model_alias, self._name, "candidate")
        return leftover or not wanted.items() <= now.items()

    def _mark_withdrawn(self, state: State) -> None:
        """Mark every version that holds a rule which was rolled back, its ramp's stages too."""
        events = {f"rollout-{item.release.number}": item.event for item in state.withdrawals}
        for version in self._versions() if events else ():
            event = events.get(version.tags.get("cspi.plan", "").partition("/")[0])
            if event is None or WITHDRAWN in version.tags:
                continue
            why = f"Rolled back on {event.at:%Y-%m-%d} by {event.by}: {event.reason}"[:1000]
            held = (version.description or "").removeprefix("WITHDRAWN. ")
            client, number = self._client, version.version
            client.update_model_version(self._name, number, f"WITHDRAWN. {held}")
            despite_race(client.set_model_version_tag, self._name, number, WITHDRAWN, why)

    def _versions(self) -> list["ModelVersion"]:
        return list(self._client.search_model_versions(f"name = '{self._name}'"))

    def _model(self) -> "RegisteredModel | None":
        from mlflow.exceptions import MlflowException

        try:
            return self._client.get_registered_model(self._name)
        except MlflowException as error:
            if error.error_code != "RESOURCE_DOES_NOT_EXIST":
                raise
            return None

    def _own_model(self) -> "RegisteredModel | None":
        model = self._model()
        if model and not self._journal.run_id:
            self._journal.read()  # Another process may just have made both.
        if model and model.tags.get(POINTER, "") != self._journal.run_id:
            raise InputError(
                f"The registered model {self._name} does not belong to the journal of "
                f"{self._journal.policy} that MLflow holds now. Restore MLflow from a backup, or "
                "go on under another policy name."
            )
        return model

    def _create_model_if_missing(self) -> None:
        if self._model() is None:
            self._client.create_registered_model(
                self._name,
                tags={POINTER: self._journal.run_id},
                description="Serve the alias live. `cspi rollout` sets the aliases, and puts back "
                "any that is moved by hand.",
            )

    def _versions_of(self, plans: dict[str, tuple[ServingPlan, Release]]) -> dict[str, int]:
        """The first version that holds each plan, so that two who both make one still agree."""
        digests = {alias: _digest(plan) for alias, (plan, _) in plans.items()}
        first = self._first_versions()
        missing = {digest: plans[alias] for alias, digest in digests.items() if digest not in first}
        if missing:
            despite_race(self._create_model_if_missing)
            for digest, (plan, release) in missing.items():
                self._register(plan, release, digest)
            first = self._first_versions()
        return {alias: first[digest] for alias, digest in digests.items()}

    def _first_versions(self) -> dict[str | None, int]:
        """By the digest of their plans."""
        newest_first = sorted(self._versions(), key=lambda version: -int(version.version))
        return {version.tags.get(_DIGEST): int(version.version) for version in newest_first}

    def _register(self, plan: ServingPlan, release: Release, digest: str) -> None:
        """Make a version. Its files go beside the journal, so they outlast deleted reviews."""
        from mlflow import get_tracking_uri

        from cspi.tasks.rollout.serving.model import save_model

        client = self._client
        logged = client.create_logged_model(experiment_id(JOURNALS), name="policy").model_id
        with tempfile.TemporaryDirectory() as scratch:
            client.log_model_artifacts(logged, str(save_model(plan, Path(scratch))))
        location = client.finalize_logged_model(logged, "READY").artifact_location
        # A database store looks an id up at MLflow's global URI, which may be a caller's own.
        by_id = client.tracking_uri.startswith("http") or client.tracking_uri == get_tracking_uri()
        among = f", among {stated_share(plan.share)} of units" if plan.share else ""
        client.create_model_version(
            self._name,
            f"models:/{logged}" if by_id else location,
            run_id=release.run_id,
            model_id=logged if by_id else None,
            description=f"{'Halted. ' if plan.halted else ''}Treat {release}{among}.",
            tags={
                "cspi.plan": plan.name,
                _DIGEST: digest,
                "cspi.cutoff": cutoff_label(release.cutoff),
                "cspi.rule": release.key,
            },
        )


def _aliases_of(model: "RegisteredModel | None") -> dict[str, int]:
    return {alias: int(number) for alias, number in model.aliases.items()} if model else {}


def _digest(plan: ServingPlan) -> str:
    """Hash a plan. Registered versions are found by this, so the layout may never change."""
    old, new = plan.old, plan.new
    layout = {"name": plan.name, "score": old.score, "unit": plan.unit}
    cutoffs = {"treat_below": old.treat_below, "old": old.cutoff, "new": new.cutoff}
    shares = {key: vars(plan)[key] for key in ("share", "ramp_salt", "holdout", "holdout_salt")}
    halted = {"halted": True} if plan.halted else {}
    # A learnt score's name is a hash of its model.
    rules: dict[str, object]
    rules = {"rules": [old.key, new.key], "columns": plan.columns, "labels": plan.labels}
    rules |= {"scales": [old.scale, new.scale]}
    content = layout | cutoffs | shares | halted | ({} if plan.is_plain else rules)
    return hashlib.sha256(to_json(content).encode()).hexdigest()

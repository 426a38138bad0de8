"""MLflow's model registry, kept in line with the journal.

The journal decides; versions and aliases only follow. So a command that dies half-way leaves
nothing that the next one does not mend.
"""

import hashlib
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from cspi.errors import InputError
from cspi.policy.cutoffs import cutoff_label
from cspi.policy.serving import ServingPlan
from cspi.tasks.config.sections import percent
from cspi.tasks.record.codec import to_json
from cspi.tasks.rollout.journal.events import Release
from cspi.tasks.rollout.journal.state import State
from cspi.tasks.rollout.journal.store import JOURNALS, POINTER, Journal, despite_race
from cspi.tasks.rollout.serving.plans import plans_by_alias
from cspi.tasks.runtime import ServerError, experiment_id, mlflow_client

if TYPE_CHECKING:
    from mlflow.entities.model_registry import RegisteredModel


def model_name(policy: str) -> str:
    """The prefix keeps cspi away from a team's own model of the same name."""
    return f"cspi-{policy}"


@contextmanager
def open_policy(policy: str) -> Iterator[Journal]:
    """The policy's journal. The registry is brought in line after the block, even a refused one."""
    journal = Journal(policy)
    registry = Registry(journal)
    registry.require_same_journal()
    try:
        yield journal
    except InputError:
        registry.align()
        raise
    registry.align()


class Registry:
    def __init__(self, journal: Journal) -> None:
        self._journal, self._name = journal, model_name(journal.policy)
        self._client = mlflow_client()

    def aliases(self) -> dict[str, int]:
        model = self._model()
        return {alias: int(number) for alias, number in model.aliases.items()} if model else {}

    def require_same_journal(self) -> None:
        model = self._model()
        if model and not self._journal.run_id:
            self._journal.read()  # Another process may just have made both.
        if model and model.tags.get(POINTER, "") != self._journal.run_id:
            raise InputError(
                f"The registered model {self._name} does not belong to the journal of "
                f"{self._journal.policy} that MLflow holds now. Restore MLflow from a backup, or "
                "go on under another policy name."
            )

    def align(self) -> None:
        """Look at the journal again after writing, in case an alias was set from an old state."""
        from mlflow.exceptions import MlflowException

        state, aligned = self._journal.state, None
        try:
            while plans_by_alias(state) != aligned:
                aligned = plans_by_alias(state)
                if not self._point_aliases(state):
                    return
                state = self._journal.read()
        except (MlflowException, OSError) as error:
            raise ServerError(
                f"The journal of {state.policy} is up to date, but the registry's aliases may not "
                f"be ({str(error)[:200]}). `cspi rollout status` brings them in line."
            ) from error

    def _point_aliases(self, state: State) -> bool:
        """Whether any alias had to change."""
        plans = plans_by_alias(state)
        if not plans:
            return False
        self._require_model()
        before = self.aliases()
        wanted = {alias: self._version(*source) for alias, source in plans.items()}
        for alias, number in wanted.items():
            if before.get(alias) != number:
                set_alias = self._client.set_registered_model_alias
                despite_race(set_alias, self._name, alias, str(number))
        leftover = "candidate" in before and "candidate" not in wanted
        if leftover:
            despite_race(self._client.delete_registered_model_alias, self._name, "candidate")
        return leftover or not wanted.items() <= before.items()

    def _model(self) -> "RegisteredModel | None":
        from mlflow.exceptions import MlflowException

        try:
            return self._client.get_registered_model(self._name)
        except MlflowException as error:
            if error.error_code != "RESOURCE_DOES_NOT_EXIST":
                raise
            return None

    def _require_model(self) -> None:
        def create_if_missing() -> None:
            if self._model() is None:
                self._client.create_registered_model(
                    self._name,
                    tags={POINTER: self._journal.run_id},
                    description="Serve the alias live. `cspi rollout` sets the aliases, and puts "
                    "back any that is moved by hand.",
                )

        despite_race(create_if_missing)

    def _version(self, plan: ServingPlan, release: Release) -> int:
        """The first version that holds this plan, so that two who both make one still agree."""
        digest = _digest(plan)
        query = f"name = '{self._name}' and tags.`cspi.plan_sha256` = '{digest}'"
        if not (found := self._client.search_model_versions(query)):
            self._register(plan, release, digest)
            found = self._client.search_model_versions(query)
        return min(int(version.version) for version in found)

    def _register(self, plan: ServingPlan, release: Release, digest: str) -> None:
        """The files lie beside the journal, where clearing out old reviews cannot take them."""
        from mlflow import get_tracking_uri

        from cspi.tasks.rollout.serving.model import save_model

        client = self._client
        logged = client.create_logged_model(experiment_id(JOURNALS), name="policy").model_id
        with tempfile.TemporaryDirectory() as scratch:
            client.log_model_artifacts(logged, str(save_model(plan, Path(scratch))))
        location = client.finalize_logged_model(logged, "READY").artifact_location
        # A database store looks an id up at MLflow's global URI, which may be a caller's own.
        by_id = client.tracking_uri.startswith("http") or client.tracking_uri == get_tracking_uri()
        among = f", among {percent(plan.share)} of units" if plan.share else ""
        client.create_model_version(
            self._name,
            f"models:/{logged}" if by_id else location,
            run_id=release.run_id,
            model_id=logged if by_id else None,
            description=f"Treat {release}{among}.",
            tags={
                "cspi.plan": plan.name,
                "cspi.plan_sha256": digest,
                "cspi.cutoff": cutoff_label(release.cutoff),
            },
        )


def _digest(plan: ServingPlan) -> str:
    """Hash a plan. Registered versions are found by this, so the layout may never change."""
    old, new = plan.old, plan.new
    layout = {"name": plan.name, "score": old.score, "unit": plan.unit}
    cutoffs = {"treat_below": old.treat_below, "old": old.cutoff, "new": new.cutoff}
    shares = {key: vars(plan)[key] for key in ("share", "ramp_salt", "holdout", "holdout_salt")}
    return hashlib.sha256(to_json(layout | cutoffs | shares).encode()).hexdigest()

"""The steps of the rollout flows."""

from cspi.tasks.rollout import actions, checking, gate
from cspi.tasks.steps import step

read_review = step("read review", retried=True)(gate.read_submission)
pass_gate = step("gate", retried=True)(actions.start)
load_log = step("load", retried=True)(checking.open_inquiry)
compare = step("compare cutoffs")(checking.compare)
record_verdict = step("record verdict", retried=True)(checking.record_verdict)

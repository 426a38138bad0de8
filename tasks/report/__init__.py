"""The one-file HTML report of a review."""

from html import escape

from cspi.tasks.record.model import Record


def render_report(record: Record) -> str:
    lines = [record.decision.reason] if record.decision else []
    lines += [finding.message for finding in record.findings]
    return '<!doctype html><meta charset="utf-8">' + "".join(f"<p>{escape(x)}</p>" for x in lines)

"""Rewrite the manual's tables of settings from their declarations. `make docs` runs this.

A table stands between `<!-- settings: NAME -->` and `<!-- /settings -->`, in any page.
"""

import re
from pathlib import Path

from cspi.declaration import Setting, settings_of
from cspi.settings import Guardrail
from cspi.tasks.config.sections import RolloutRules, Schedule
from cspi.tasks.config.table import GROUPS

TABLES = GROUPS | {
    "[[guardrails]]": settings_of(Guardrail),
    "[schedule]": settings_of(Schedule),
    "[rollout]": settings_of(RolloutRules),
}
MARKED = re.compile(r"(<!-- settings: (.*?) -->\n).*?(<!-- /settings -->)", re.DOTALL)


def refreshed(page: str) -> str:
    """Give the text of a page with each marked table written anew."""
    return MARKED.sub(lambda found: f"{found[1]}\n{_table(found[2])}\n\n{found[3]}", page)


def _table(title: str) -> str:
    rows = [["Setting" if title in GROUPS else f"`{title}`", "Value", "Default", "Meaning"]]
    rows += [["---"] * 4, *(_row(name, declared) for name, declared in TABLES[title].items())]
    if title not in GROUPS:  # A placeholder shows a flag's syntax, and these have no flags.
        rows = [[name, *rest] for name, _, *rest in rows]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _row(name: str, declared: Setting) -> list[str]:
    values = ", ".join(f"`{value}`" for value in declared.placeholder.split("|") if value)
    literal = declared.default_text and f"`{declared.default_text}`"
    default = declared.otherwise or ("required" if declared.required else literal)
    flag = f" Flag: `--{declared.singular}`, repeated." if declared.singular else ""
    return [f"`{name}`", values, default, re.sub(r"[|*<]", r"\\\g<0>", declared.help) + flag]


if __name__ == "__main__":
    for path in Path(__file__).parent.glob("*.md"):
        text = path.read_text(encoding="utf-8")
        if (new := refreshed(text)) != text:
            path.write_text(new, encoding="utf-8")
            print(f"Rewrote the settings in docs/{path.name}")

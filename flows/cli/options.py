"""The flags that stand for a review's settings, shared by the commands that read data."""

import csv
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import click

from cspi.declaration import Kind, Setting
from cspi.errors import InputError
from cspi.tasks.config.checked import Config
from cspi.tasks.config.files import read_config_file
from cspi.tasks.config.table import GROUPS, SETTINGS
from cspi.text import fold

json_flag = click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON object in place of sentences."
)
whole_flag = click.option(
    "--whole", is_flag=True, help="With --scheduler, give Parquet data whole to one worker."
)
scheduler_flag = click.option(
    "--scheduler",
    metavar="ADDRESS",
    help="Run on the workers of a Dask scheduler, such as tcp://host:8786.",
)


class GroupedCommand(click.Command):
    """Lists the settings' flags under their headings."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        heading_of = {name: heading for heading, group in GROUPS.items() for name in group}
        sections: dict[str, list[tuple[str, str]]] = {name: [] for name in (*GROUPS, "Options")}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (line := parameter.get_help_record(ctx)):
                sections[heading_of.get(parameter.name or "", "Options")].append(line)
        for heading, lines in sections.items():
            if lines:
                with formatter.section(heading):
                    formatter.write_dl(lines)


def setting_flags(only: Collection[str] = SETTINGS, *, many: bool = False) -> Callable[[Any], Any]:
    """Add DATA, --config and a flag for each setting. Pass what they give to `read_config`.

    With `many`, --config may be repeated, and gives a tuple of paths.
    """

    def decorate(function: Any) -> Any:
        function = click.option(
            "--config",
            type=click.Path(path_type=Path),
            metavar="FILE",
            multiple=many,
            help="A TOML file of these settings. Flags override it."
            + (" Repeat it to review several policies." if many else ""),
        )(function)
        for name in reversed([name for name in SETTINGS if name in only and name != "data"]):
            function = _flag(name, SETTINGS[name])(function)
        return click.argument("data", required=False)(function)

    return decorate


def reached(scheduler: str | None) -> str | None:
    """The full address that --scheduler names, once it has answered."""
    if scheduler is None:
        return None
    from cspi.tasks.partitioned.connection import reachable

    return reachable(scheduler)


def read_config(flags: Mapping[str, Any]) -> Config:
    return Config(merged_settings(flags))


def merged_settings(flags: Mapping[str, Any]) -> dict[str, Any]:
    """The config file's settings, with those given as flags laid over them."""
    settings = read_config_file(flags["config"]) if flags["config"] else {}
    stated = {
        name: _value(SETTINGS[name].kind, given)
        for name, given in flags.items()
        if name in SETTINGS and given is not None and given != ()
    }
    _refuse_thousands(stated.get("cutoffs", ()))
    if "guardrails" in stated:
        stated["guardrails"] = _merged_guardrails(
            settings.get("guardrails", []), stated["guardrails"]
        )
    settings |= stated
    several = isinstance(arms := settings.get("treated"), list) and len(arms) > 1
    for name in stated:
        if SETTINGS[name].kind is Kind.BY_ARM:
            settings[name] = (
                _by_arm(name, stated[name]) if several else _number_or_text(stated[name][-1])
            )
    return settings


def _by_arm(name: str, texts: Sequence[str]) -> Any:
    """Read one value for all arms, or LABEL=VALUE for each."""
    pairs = [text.rpartition("=") for text in texts]
    if all(label for label, _, _ in pairs):
        return {label: _number_or_text(value) for label, _, value in pairs}
    if len(texts) > 1:
        raise InputError(f"Give --{name} once for all arms, or as LABEL=VALUE once for each.")
    return _number_or_text(texts[0])


def _refuse_thousands(cutoffs: Collection[str]) -> None:
    if padded := [item.strip() for item in cutoffs if re.match(r"\s*0\d", item)]:
        raise InputError(
            f"--cutoffs has the item {padded[0]!r}. Commas part the cutoffs: write 1000, not "
            "1,000, and no leading zeros."
        )


def _merged_guardrails(in_file: Any, flagged: list[dict[str, Any]]) -> Any:
    """A flag replaces only the guardrail of its name. What is malformed stays, to be refused."""
    if not isinstance(in_file, list):
        return in_file
    names = {fold(guardrail["name"]) for guardrail in flagged}
    kept = [
        table
        for table in in_file
        if not isinstance(table, Mapping) or fold(str(table.get("name"))) not in names
    ]
    return kept + flagged


def _flag(name: str, setting: Setting) -> Callable[[Any], Any]:
    flag = (setting.singular or name).replace("_", "-")
    help = setting.help + (f" [{setting.default_text}]" if setting.default_text else "")
    if setting.kind is Kind.SWITCH:
        return click.option(f"--{flag}/--no-{flag}", name, default=None, help=help)
    return click.option(
        f"--{flag}",
        name,
        type={Kind.NUMBER: float, Kind.WHOLE: int}.get(setting.kind, str),
        multiple=setting.kind in (Kind.LIST, Kind.GUARDRAILS, Kind.LABELS, Kind.BY_ARM),
        metavar=setting.placeholder,
        help=help + " May be repeated." * bool(setting.singular),
    )


def _value(kind: Kind, given: Any) -> Any:
    if kind is Kind.LIST:
        # As in a CSV file, a name that holds a comma goes in double quotes.
        rows = csv.reader((text.replace("\n", " ") for text in given), skipinitialspace=True)
        return [item for row in rows for item in row if item.strip()]
    if kind is Kind.LABELS:
        return list(given) if len(given) > 1 else given[0]
    if kind is Kind.GUARDRAILS:
        return [_guardrail(text) for text in given]
    return _number_or_text(given) if kind is Kind.NUMBER_OR_TEXT else given


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _guardrail(text: str) -> dict[str, Any]:
    name, _, margin = text.removesuffix(":lower").rpartition(":")
    if not name:
        raise InputError(
            f"--guardrail is {text!r}; write it as COL:MARGIN, or as COL:MARGIN:lower when lower "
            "is better."
        )
    lower = text.endswith(":lower")
    return {"name": name, "margin": _number_or_text(margin), "lower_is_better": lower}

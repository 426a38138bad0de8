"""Every public name, parameter, attribute, command and flag, as plain data."""

import inspect
from dataclasses import fields, is_dataclass
from importlib.metadata import entry_points
from unittest.mock import patch

import click

import cspi
from tests.release.programs import reviews


def describe():
    parts = (calls, attributes, dataclass_fields, commands)
    return {part.__name__: part() for part in parts}


def calls():
    """The parameters of every public function, class and method."""
    from cspi.flows.review import review
    from cspi.flows.schedule import scheduled_review

    named = {f"cspi.{name}": getattr(cspi, name) for name in cspi.__all__ if name != "plots"}
    named |= {f"plots.{name}": getattr(cspi.plots, name) for name in cspi.plots.__all__}
    for name, owner in list(named.items()):
        methods = inspect.getmembers(owner, inspect.isfunction) if inspect.isclass(owner) else ()
        named |= {f"{name}.{key}": method for key, method in methods if not key.startswith("_")}
    named |= {f"flow {flow.name}": flow.fn for flow in (review, scheduled_review)}
    return {name: _parameters(function) for name, function in named.items()}


def _parameters(function):
    return {
        name: {
            "position": at if each.kind <= each.VAR_POSITIONAL else None,
            "by_name": each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY),
            "required": each.default is each.empty
            and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD),
            "default": repr(each.default),
        }
        for at, (name, each) in enumerate(inspect.signature(function).parameters.items())
    }


def examples():
    """One of each public result, with every optional part filled."""
    settings = reviews.COMMON | {"treatment": "capped", "guardrails": reviews.GUARDRAILS}
    settings |= {"baseline": 0.1, "cutoffs": [0.3, 0.5, 0.6, "none"]}
    frame = reviews.rows("coupon")
    roles = {"score": "risk", "treatment": "coupon", "outcome": "patchy", "missing": "drop"}
    return {
        "decision": reviews.call(cspi.improve, settings),
        "plan": reviews.call(cspi.plan, settings, sizes=[5_000]),
        "experiment": cspi.Experiment.from_frame(frame, **roles),
        "options": cspi.Options(),
        "error": cspi.InputError("A problem."),
    }


def attributes():
    """Paths such as decision.tested.0.cutoff, to all that the examples hold."""
    return [path for name, value in examples().items() for path in _paths(name, value)]


def _paths(path, value):
    yield path
    if isinstance(value, tuple) and value:
        yield from _paths(f"{path}.0", value[0])
    elif type(value).__module__.startswith("cspi."):
        for name in dir(value):
            if not name.startswith("_"):
                yield from _paths(f"{path}.{name}", getattr(value, name))


def dataclass_fields():
    return {
        name: [field.name for field in fields(kind)]
        for name in cspi.__all__
        if is_dataclass(kind := getattr(cspi, name))
    }


def commands():
    """The flags and arguments of each command, from the group that the installed script runs."""
    (script,) = entry_points(group="console_scripts", name="cspi")
    with patch.object(click.Command, "main", autospec=True) as main:
        script.load()()
    root = main.call_args.args[0]
    return dict(_commands(root.make_context("cspi", [], resilient_parsing=True)))


def _commands(context):
    command = context.command
    parameters = command.get_params(context)
    arguments = [each for each in parameters if isinstance(each, click.Argument)]
    described = {f"argument {at + 1}": _flag(each) for at, each in enumerate(arguments)}
    for option in (each for each in parameters if isinstance(each, click.Option)):
        described |= dict.fromkeys(option.opts + option.secondary_opts, _flag(option))
    yield context.command_path, described
    for name in command.list_commands(context) if isinstance(command, click.Group) else ():
        yield from _commands(click.Context(command.get_command(context, name), context, name))


def _flag(parameter):
    info = parameter.to_info_dict()
    return {
        "required": parameter.required,
        "repeats": parameter.multiple or parameter.nargs == -1,
        "switch": info.get("is_flag", False),
        "default": info["default"] if info["default"] not in (False, (), []) else None,
        "type": info["type"]["param_type"],
        "choices": list(info["type"].get("choices", ())),
    }

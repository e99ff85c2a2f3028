"""Turns `RunConfig`, `Input` and other dataclasses of options into a command's flags."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import fields, is_dataclass
from functools import wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from rot_net.prepare.config import FLAGS, RunConfig
from rot_net.prepare.flags import Flag, by_node, flags_of
from rot_net.prepare.inputs import Input

_TOPOLOGY = Annotated[
    str, Argument(help="A topology, a workbook, a table, a DIMACS file, or an example such as 'paper'.")
]


def option(panel: str | None, text: str, metavar: str | None = None, *names: str, **more: Any) -> Any:
    return Option(*names, help=text, metavar=metavar, rich_help_panel=panel, **more)


def flag(panel: str | None, name: str, text: str, **more: Any) -> Any:
    return Option(name, help=text, metavar=" ", rich_help_panel=panel, **more)


def _flag_name(name: str, declared: Flag) -> str:
    return declared.name or "--" + name.replace("_", "-")


def _parameters(group: type, flags: Mapping[str, Flag]) -> list[Parameter]:
    """What Typer must see, to offer these fields of the dataclass."""
    defaults = {field.name: field.default for field in fields(group)}
    parameters = []
    for name, declared in flags.items():
        kind: Any = list[str] if declared.kind is dict else declared.kind
        default = None if declared.kind is dict else defaults[name]
        described = option(declared.panel, declared.help, declared.metavar, _flag_name(name, declared))
        annotation = Annotated[kind | None if default is None else kind, described]  # type: ignore[valid-type]
        parameters.append(Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation))
    return parameters


def _members(group: type, command: str, own: Collection[str]) -> list[Parameter]:
    """A command's `own` parameter replaces the option of that name, as a sweep's lists do."""
    if group is RunConfig:
        taken = {name: one for name, one in FLAGS.items() if command in one.commands and name not in own}
        return _parameters(RunConfig, taken)
    if group is Input:
        topology = Parameter("topology", Parameter.KEYWORD_ONLY, annotation=_TOPOLOGY)
        return [topology, *_parameters(Input, flags_of(Input))]
    return list(signature(group).parameters.values())


def _run_config(**given: Any) -> RunConfig:
    from rot_net.network.faults import read_changes

    for name in given:
        declared = FLAGS[name]
        if declared.kind is dict:
            given[name] = by_node(given[name], _flag_name(name, declared), declared.metavar)
    config = RunConfig(**given)
    read_changes(config.link_faults, "--")  # A bad fault is refused now, under the name of its flag.
    return config


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take dataclasses of options, which Typer then sees field by field."""
    own = signature(command).parameters
    groups: dict[str, Any] = {name: one.annotation for name, one in own.items() if is_dataclass(one.annotation)}
    members = {name: _members(group, command.__name__, own) for name, group in groups.items()}
    flat = [part.replace(kind=part.KEYWORD_ONLY) for name, one in own.items() for part in members.get(name, [one])]

    @wraps(command)
    def gathered(**given: Any) -> None:
        built = {}
        for name, group in groups.items():
            build = _run_config if group is RunConfig else group
            built[name] = build(**{member.name: given.pop(member.name) for member in members[name]})
        command(**built, **given)

    gathered.__signature__ = Signature(flat)  # type: ignore[attr-defined]
    gathered.__annotations__ = {one.name: one.annotation for one in flat}
    return gathered


Json = Annotated[bool, flag(None, "--json", "Print one JSON object and nothing else.")]
Out = Annotated[Path | None, option(None, "Write result.json, plan.csv, plan.xlsx and report.html here.", "DIR")]
Force = Annotated[bool, flag(None, "--force", "Replace files that exist.")]

"""The built-in methods, and how a user's choice becomes a method."""

from collections.abc import Collection, Mapping
from importlib import import_module
from inspect import isasyncgenfunction, iscoroutinefunction, isgeneratorfunction
from math import isfinite
from os import PathLike
from typing import Any

from rot_net.methods.agents import Agent, owns_messages
from rot_net.methods.interface import AttackerStep, Method, SourceStep, TargetStep
from rot_net.methods.plugin import Plugin
from rot_net.model.errors import InputError, check_known, unknown
from rot_net.model.features import Feature, require_support
from rot_net.model.settings import Settings

_TRUTHS = {"true": True, "false": False}
_EXPECTED = {bool: "true or false", int: "an integer", float: "a finite number", str: "text"}
BUILT_IN = {
    "splitting": "rot_net.methods.splitting.steps:Splitting",
    "paper": "rot_net.methods.paper:Paper",
}
DEFAULT = "splitting"
Choice = str | PathLike[str] | type[Method]


def declared_by(method: type[Method]) -> Mapping[str, Any]:
    """A method from before there were parameters may use that name for something else."""
    return method.parameters if isinstance(method.parameters, Mapping) else {}


def _like(default: object, value: Any) -> Any:
    """The value, in the default's type. Raises ValueError if it has another meaning there."""
    text = str(value).strip()
    if isinstance(default, bool):
        if text.lower() not in _TRUTHS:
            raise ValueError(text)
        return _TRUTHS[text.lower()]
    if isinstance(default, int):
        return int(text)
    if isinstance(default, float):
        if not isfinite(float(text)):
            raise ValueError(text)
        return float(text)
    return str(value)


def parameters_of(method: type[Method], given: Mapping[str, Any]) -> dict[str, Any]:
    """Every parameter's value for one run."""
    declared = declared_by(method)
    values = dict(declared)
    for name, value in given.items():
        if not declared:
            raise InputError(f'--param: the method has no parameters, so "{name}" would have no effect.')
        check_known("parameter", [name], declared, "--param")
        default = declared[name]
        expected = next((words for kind, words in _EXPECTED.items() if isinstance(default, kind)), None)
        if expected is None:
            raise InputError(f"--param: {name} can be set only if its default is a number, a bool or text.")
        try:
            values[name] = _like(default, value)
        except ValueError as error:
            raise InputError(
                f'--param: {name} must be {expected}, like its default {default!r}, not "{value}".'
            ) from error
    return values


def find_method(choice: Choice, also: tuple[str, ...] = ()) -> Plugin[Method]:
    """From a name, a file or a class. Call it only with what the user gave on a command line or in a call."""
    if isinstance(choice, str) and choice in BUILT_IN:
        module, _, name = BUILT_IN[choice].partition(":")
        return Plugin(choice, getattr(import_module(module), name), built_in=True)
    if isinstance(choice, str) and not choice.lower().endswith(".py"):
        raise InputError(f"{unknown('method', choice, [*also, *BUILT_IN])} A method of your own is a FILE.py.")
    found = Plugin.of(choice, Method, "--method")
    _check_roles(found)
    if found.kind.sets_aside and (not found.kind.adapts_eta or found.kind.attacker is AttackerStep):
        raise InputError(f"--method: {found.name} sets edges aside, so it needs `adapts_eta` and its own `attacker`.")
    _check_declaration(found)
    return found


def _check_roles(method: Plugin[Method]) -> None:
    source = getattr(method.kind, "source", None)
    has_agents = isinstance(source, type) and issubclass(source, Agent)
    bases = (Agent, Agent, AttackerStep) if has_agents else (SourceStep, TargetStep, AttackerStep)
    for role, base in zip(("source", "target", "attacker"), bases, strict=True):
        step = getattr(method.kind, role, None)
        if not (isinstance(step, type) and issubclass(step, base)):
            raise InputError(f"--method: {method.name} needs `{role}`, a subclass of rot_net.{base.__name__}.")
    if has_agents and (method.kind.adapts_eta or method.kind.sets_aside):
        raise InputError(f"--method: {method.name} owns its messages, so it cannot have `adapts_eta` or `sets_aside`.")
    if has_agents:
        _check_plain_calls(method.kind.source)
        _check_plain_calls(method.kind.target)


def _check_plain_calls(agent: type) -> None:
    """Calling a coroutine or a generator runs none of its body, so the agent would do nothing."""
    for name in ("start", "receive", "timer", "offer"):
        function = getattr(agent, name)
        if iscoroutinefunction(function) or isgeneratorfunction(function) or isasyncgenfunction(function):
            raise InputError(
                f"--method: {agent.__name__}.{name} must be a plain `def`, with no `async` or `yield`. "
                "To wait, call `set_timer` and return."
            )


def _check_declaration(method: Plugin[Method]) -> None:
    declared = method.kind.supports
    if isinstance(declared, str) or not isinstance(declared, Collection):
        raise InputError(f'--method: `supports` of {method.name} must be a set of names, such as {{"minimums"}}.')
    check_known("feature", declared, list(Feature), f"--method: `supports` of {method.name}")


def advice_for(name: str) -> str:
    return (find_method(name).kind if name in BUILT_IN else Method).advice


def supported_by(method: type[Method]) -> set[str]:
    supported = set(method.supports)
    if method.threshold_attacker is None:  # Only that step can play it.
        supported.discard(Feature.THRESHOLD_ATTACK)
    return supported


def can_pace_freely(method: type[Method]) -> bool:
    return method.free_pacing or owns_messages(method)


def check_method(method: Plugin[Method], settings: Settings, features: Collection[Feature]) -> None:
    """Refuse a parameter, a pacing or a feature of the problem that the method has not declared."""
    parameters_of(method.kind, settings.parameters)
    if owns_messages(method.kind) and settings.pacing != "free":
        raise InputError(
            f"the method {method.name} owns its messages, so it needs a network and a clock. "
            "Give it to `run`, `sweep` or `deploy`."
        )
    if settings.pacing == "free" and not can_pace_freely(method.kind):
        raise InputError(f"the method {method.name} works in rounds, so it needs lockstep pacing.")
    require_support(f"the method {method.name}", supported_by(method.kind), features, f"Use --method {DEFAULT}.")

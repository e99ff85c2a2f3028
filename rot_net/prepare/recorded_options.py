"""What a result records of how it was run, so that the run can be repeated. docs/results.md lists the keys."""

from collections.abc import Mapping
from dataclasses import asdict, is_dataclass
from typing import Any

import orjson

from rot_net.audit.result import Row
from rot_net.methods.registry import BUILT_IN
from rot_net.model.errors import InputError, listing
from rot_net.model.game import Game
from rot_net.model.settings import Settings
from rot_net.prepare.config import FAULT_OPTIONS, FLAGS, RunConfig

# A result's keys `whole` and `privacy` say what came of these options.
_RECORDED_AS = {"whole": "asked_whole", "privacy": "epsilon"}
_PROBLEM_FROM_PYTHON = "<a Problem>"  # stands for the topology of an update, where that was no file
# Code is recorded by its name, the faults together, a start only as such, and the trace not at all.
_RECORDED_AS_GIVEN = [
    name for name in FLAGS if name not in ("method", "liars", "link_hooks", "start", "trace", *FAULT_OPTIONS)
]


def plain(given: Mapping[str, Any]) -> Row:
    """As it will be read back from result.json: lists for tuples, and text for paths."""

    def converted(item: object) -> object:
        if isinstance(item, Game):
            return _PROBLEM_FROM_PYTHON
        if is_dataclass(item) and not isinstance(item, type):
            return asdict(item)
        return dict(item) if isinstance(item, Mapping) else str(item)

    flags = orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_NON_STR_KEYS | orjson.OPT_PASSTHROUGH_DATACLASS
    row: Row = orjson.loads(orjson.dumps(given, converted, flags))
    return row


def _recorded(config: RunConfig, command: str, method: str) -> Row:
    """`asked_method` may be "auto". The key `method` is added by the method that answers."""
    options: Row = {"command": command, "asked_method": method}
    for name in _RECORDED_AS_GIVEN:
        if command in FLAGS[name].commands:
            options[_RECORDED_AS.get(name, name)] = getattr(config, name)
    options["timeout"] = config.timeout_seconds
    if "horizon" in options:
        options["horizon"] = config.horizon_seconds
    if config.start is not None:
        options["started"] = True
    if config.input:
        options["input"] = config.input
    return options


def solve_options(config: RunConfig, method: str) -> Row:
    return plain(_recorded(config, "solve", method))


def negotiation_options(config: RunConfig, settings: Settings, network: Mapping[str, Any]) -> Row:
    """A deployment keeps them in the observer's file, so they hold no party's number."""
    deployed = config.runtime == "containers"
    options = _recorded(config, "deploy" if deployed else "run", settings.method)
    options |= {
        "method": settings.method,
        "runtime": config.runtime,
        "patience": settings.patience,
        "liars": {node: liar.name for node, liar in config.liar_plugins.items()},
        "link_hooks": {link: hook.name for link, hook in config.link_hook_plugins.items()},
        "network": network,
        "faults": config.link_faults,
    }
    if deployed:  # TOML has no null, and the seed of the noise would give the noise away.
        options = {key: value for key, value in options.items() if value is not None and key != "noise_seed"}
    return plain(options)


def _check_given_again(options: Row, changes: Mapping[str, Any]) -> None:
    """A result only names these, so the caller must supply them."""
    method = options.get("asked_method")
    if method not in ("auto", "conic", *BUILT_IN) and "method" not in changes:
        raise InputError(f"the run used a method of your own, {method}. Give it again, with method=.")
    for name, what in (("liars", "liars of your own at"), ("link_hooks", "hooks of your own on the links")):
        if options.get(name) and name not in changes:
            raise InputError(f"the run had {what} {listing(list(options[name]))}. Give them with {name}=.")
    if options.get("started") and "start" not in changes:
        raise InputError("the run began from an earlier result. Give it again, with start=.")
    events = options.get("network", {}).get("events", ())
    if any(event.get("topology") == _PROBLEM_FROM_PYTHON for event in events) and "network" not in changes:
        raise InputError("an update of the run was a Problem, and no file. Give the events again, with network=.")


def arguments_to_repeat(options: Row, changes: Mapping[str, Any]) -> Row:
    """The arguments of `solve` or `negotiate` that a result's options stand for, with these changes.

    A result's file is data, so the code of a method or a liar is never loaded on its word.
    """
    command = options.get("command")
    if command not in ("solve", "run", "deploy"):
        raise InputError("this result is from an earlier release, which did not record enough to repeat a run.")
    _check_given_again(options, changes)
    arguments = {"method": options.get("asked_method")}
    for name in _RECORDED_AS_GIVEN:
        value = options.get(_RECORDED_AS.get(name, name))
        if value is not None and command in FLAGS[name].commands:
            arguments[name] = value
    if "network" in options:
        arguments["network"] = options["network"]
    if "faults" in options:  # A fault that is named among the changes replaces the recorded one.
        replaced = {"trace" if name == "link_trace" else name for name in changes if name in FAULT_OPTIONS}
        arguments["faults"] = {key: value for key, value in options["faults"].items() if key not in replaced}
    return arguments | dict(changes)

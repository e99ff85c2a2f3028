"""What a result records of how it was run, so that the run can be repeated. docs/results.md lists the keys."""

from collections.abc import Mapping
from typing import Any

import orjson

from rot_net.audit.result import Row
from rot_net.methods.registry import BUILT_IN
from rot_net.model.errors import InputError, listing
from rot_net.model.settings import Settings

# These are recorded under the names of the arguments that set them.
_REPEATED = [
    *("tol", "eta", "max_rounds", "timeout", "allow_shortfall"),
    *("runtime", "pacing", "seed", "services", "on_lost", "patience"),
    *("network", "faults", "sensitivity", "noise_seed"),
]


def plain(given: Mapping[str, Any]) -> Row:
    """As it will be read back from result.json: lists for tuples, and text for paths."""

    def converted(item: object) -> object:
        return dict(item) if isinstance(item, Mapping) else str(item)

    row: Row = orjson.loads(orjson.dumps(given, converted, orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_NON_STR_KEYS))
    return row


def common_options(command: str, method: str, settings: Settings, timeout: float | None) -> Row:
    """`asked_method` may be "auto". The key `method` is added by the method that answers."""
    limits = {"tol": settings.tol, "eta": settings.eta, "max_rounds": settings.max_rounds, "timeout": timeout}
    return plain({"command": command, "asked_method": method} | limits)


def as_given(network: Mapping[str, Any], faults: Mapping[str, Any], privacy: object, sensitivity: object) -> Row:
    """What is merged into the scenario and the game before a run starts, and so only its caller can tell."""
    return plain({"network": network, "faults": faults, "epsilon": privacy, "sensitivity": sensitivity})


def arguments_to_repeat(options: Row, changes: Mapping[str, Any]) -> Row:
    """The arguments of `solve` or `negotiate` that a result's options stand for, with these changes.

    A result's file is data, so the code of a method or a liar is never loaded on its word.
    """
    if options.get("command") not in ("solve", "run", "deploy"):
        raise InputError("this result is from an earlier release, which did not record enough to repeat a run.")
    method = options.get("asked_method")
    if method not in ("auto", "conic", *BUILT_IN) and "method" not in changes:
        raise InputError(f"the run used a method of your own, {method}. Give it again, with method=.")
    if options.get("liars") and "liars" not in changes:
        raise InputError(f"the run had liars of your own at {listing(list(options['liars']))}. Give them with liars=.")
    arguments = {"method": method} | {key: options[key] for key in _REPEATED if options.get(key) is not None}
    arguments["whole"] = bool(options.get("asked_whole"))
    if options["command"] != "solve":
        arguments["privacy"] = options.get("epsilon")
    if options["command"] == "deploy":
        del arguments["runtime"]
    if "faults" in arguments:  # A fault that is named among the changes replaces the recorded one.
        arguments["faults"] = {key: value for key, value in options["faults"].items() if key not in changes}
    return arguments | dict(changes)

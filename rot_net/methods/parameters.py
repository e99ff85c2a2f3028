"""A method's parameters: the defaults that it declares, and the values that a user gives in their place."""

from collections.abc import Mapping
from math import isfinite
from typing import Any

from rot_net.methods.interface import Method
from rot_net.model.errors import InputError, check_known

_TRUTHS = {"true": True, "false": False}
_EXPECTED = {bool: "true or false", int: "an integer", float: "a finite number", str: "text"}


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

"""Resilient optimal transport, negotiated between services over a slow and lossy network.

The names in `__all__` are the public API. Every module below this one is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rot_net.api import Result, assess, negotiate, negotiate_async, solve, verify
    from rot_net.audit.result import Status
    from rot_net.experiments import plot, plot_convergence, sweep
    from rot_net.joining import Party, join
    from rot_net.methods.agents import Agent
    from rot_net.methods.interface import AttackerStep, Method, SourceStep, TargetStep
    from rot_net.model.errors import InputError
    from rot_net.modelling import Amounts, attack_loss
    from rot_net.party.share import Share
    from rot_net.problem import Problem, load
    from rot_net.protocol.byzantine.liars import Liar
    from rot_net.simulator import Simulator

__all__ = [
    "Agent",
    "Amounts",
    "AttackerStep",
    "InputError",
    "Liar",
    "Method",
    "Party",
    "Problem",
    "Result",
    "Share",
    "Simulator",
    "SourceStep",
    "Status",
    "TargetStep",
    "assess",
    "attack_loss",
    "join",
    "load",
    "negotiate",
    "negotiate_async",
    "plot",
    "plot_convergence",
    "solve",
    "sweep",
    "verify",
]
__version__ = "0.2.0"

_HOMES = {"InputError": "model.errors", "Status": "audit.result", "Problem": "problem", "load": "problem"}
_HOMES |= dict.fromkeys(("AttackerStep", "Method", "SourceStep", "TargetStep"), "methods.interface")
_HOMES |= {"Agent": "methods.agents", "Liar": "protocol.byzantine.liars"}
_HOMES |= dict.fromkeys(("plot", "plot_convergence", "sweep"), "experiments") | {"Simulator": "simulator"}
_HOMES |= dict.fromkeys(("Party", "join"), "joining") | {"Share": "party.share"}
_HOMES |= dict.fromkeys(("Amounts", "attack_loss"), "modelling")


def __getattr__(name: str) -> Any:
    """Import on first use, so that a service's process loads only what it needs."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

"""The interface of a method: a step for each role. The built-in methods use it as a user's own does.

In each round the targets step first, and the sources and attackers answer. A message has one number for each
edge of the active set, which is every edge unless the method `sets_aside`. Now and then the audit asks each step for
its `offer`. It holds for any offers, so a method needs no stopping rule, and cannot be `solved` wrongly.
"""

from collections.abc import Collection, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np

from rot_net.jit import Floats, Ints
from rot_net.model.active import ActiveEdges, Weights
from rot_net.model.node_data import NodeData
from rot_net.model.uncertainty import UncertaintySet

if TYPE_CHECKING:
    from rot_net.methods.agents import Agent


class Restart(NamedTuple):
    eta: float  # the step size
    active: ActiveEdges  # the active set; the same object as before if it has not been chosen again
    inbox: Floats  # the buffer that messages will arrive in: for a target, the sources' and then the attackers'
    prices: Floats | None = None  # for a target: every edge's price at the last audit
    free: bool = False  # whether the pacing is free


class KeptEdges(NamedTuple):
    """The edges of a service that an update has left in place, matched by the names at their ends."""

    now: Ints  # their places in the new data
    before: Ints  # and in the old


class Step:
    """What a method does in one service. It sees only that service's own data."""

    parameters: Mapping[str, Any]  # the method's, as the user has set them; they are there before `__init__` runs
    _entropy: tuple[int, ...] = (0,)

    def __init__(self, data: NodeData) -> None:
        self.data = data

    @cached_property
    def random(self) -> "np.random.Generator":
        """It follows the run's seed, and differs between services."""
        return np.random.default_rng(self._entropy)

    def log(self, **numbers: float) -> None:
        """With `--record`, the result keeps these by name, with the round and the service."""
        vars(self).setdefault("_logged_numbers", {}).update({name: float(value) for name, value in numbers.items()})

    def restart(self, how: Restart) -> None:
        """Optional. It comes before the first round, and whenever η or the active set changes."""

    def carry_over(self, before: Self, kept: KeptEdges) -> None:
        """Optional. The problem has changed, and this new step replaces `before`. It is called right after `__init__`.

        It is for sources and targets. An attacker's step always starts afresh, as its victim's copy of it must.
        """

    def node_prices(self) -> Floats | None:
        """Optional: each node's multiplier. With capacities or shapes, it saves the audit a search."""
        return None


def take_logged(step: Step) -> dict[str, float]:
    """What the step has logged since this was last called."""
    logged: dict[str, float] = vars(step).pop("_logged_numbers", {})
    return logged


class SourceStep(Step):
    def step(self, inbox: Floats) -> Floats:
        """Answer the targets."""
        raise NotImplementedError

    def offer(self) -> tuple[Floats, Floats]:
        """Its present amounts on the active edges, and the price α that it is paid on every edge."""
        raise NotImplementedError


class TargetStep(Step):
    def step(self, from_sources: Floats, from_attacker: Floats) -> tuple[Floats, Floats]:
        """What to send the sources, and the attacker on the edges `data.attacked`. At first it has heard zeros."""
        raise NotImplementedError

    def offer(self) -> Floats:
        """The amounts that it now asks for."""
        raise NotImplementedError

    def movement(self) -> tuple[float, float]:
        """For `adapts_eta`: ‖Δamounts‖² and ‖Δprices/η‖² since the restart. η moves so as to balance them."""
        return 0.0, 0.0

    def weights(self) -> Weights | None:
        """For `sets_aside`: log₂ of a factor on the step of each active edge. Both ends get it as `active.weights`."""
        return None


class AttackerStep(Step):
    """By default it hears φ(π), and answers with its perturbation u after a step of optimistic gradient ascent.

    Its victim runs the same step, to check the answers and to stand in. So it must be deterministic.
    """

    def __init__(self, data: NodeData) -> None:
        super().__init__(data)
        self._cuts = np.zeros(len(data.node))
        self._gain = np.zeros(len(data.node))
        self._uncertainty = UncertaintySet(data)

    def step(self, inbox: Floats) -> Floats:
        data = self.data
        before = self._gain
        self._gain = inbox - data.attack_cost
        stride = 0.5 * np.sqrt(data.budget)[data.node] / data.size
        self._cuts = self._uncertainty.project(self._cuts + stride * (2.0 * self._gain - before))
        return self._cuts

    def offer(self) -> Floats:
        """Its present perturbation."""
        return self._cuts

    def relaxed(self) -> tuple[Floats, Floats, float] | None:
        """Only for a `threshold_attacker`: see AttackOffer."""
        return None


class Method:
    """An algorithm. Subclass it, and name its steps, or an `Agent` for the source and one for the target."""

    source: ClassVar[type["SourceStep | Agent"]]
    target: ClassVar[type["TargetStep | Agent"]]
    attacker: ClassVar[type[AttackerStep]] = AttackerStep
    threshold_attacker: ClassVar[type[AttackerStep] | None] = None  # for an attacker who lowers thresholds too

    parameters: ClassVar[Mapping[str, Any]] = {}  # the names that `--param` may set, with their defaults

    # The names of the features that it can solve: see model/features.py. It is refused a problem with any other.
    # Never add to this default, which is all that a method that declares nothing was written for.
    supports: ClassVar[Collection[str]] = ("minimums", "capacities", "utility_curves", "attack", "threshold_attack")

    adapts_eta = False  # It is restarted now and then, with an η that follows `movement`.
    sets_aside = False  # At those restarts, edges that are far from being used leave the active set.
    free_pacing = False  # It can step on its own tick, from an inbox that is a blend of late messages.
    takes_start = False  # With `--start` or an update, it begins from `data.start_amounts` and `start_prices`.
    stall_rounds = (
        20_000  # It has stalled if its best duality gap has not halved in so many rounds, nor in the last 3/4.
    )
    advice = "Try a larger --tol."  # for when it stalls

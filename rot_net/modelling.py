"""What a party's own CVXPY model is given, and the paper's attacker for it. See docs/models.md."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from rot_net.model.errors import unknown

if TYPE_CHECKING:
    from cvxpy import Expression

Edge = tuple[str, str]


class Amounts(Mapping[Edge, "Expression"]):
    """The amount on each of a party's shared edges, by `(source, target)`. Each is a CVXPY expression, at least 0."""

    def __init__(self, edges: Sequence[Edge], sends: Sequence[bool], variable: "Expression") -> None:
        self.outgoing = [edge for edge, is_sent in zip(edges, sends, strict=True) if is_sent]
        """The edges on which the party ships."""
        self.incoming = [edge for edge, is_sent in zip(edges, sends, strict=True) if not is_sent]
        """The edges on which it receives."""
        self._places = {edge: place for place, edge in enumerate(edges)}
        self._variable = variable

    def _place(self, edge: Edge) -> int:
        if edge not in self._places:
            written = " -> ".join(map(str, edge)) if isinstance(edge, tuple) else str(edge)
            raise KeyError(unknown("edge", written, [" -> ".join(known) for known in self._places]))
        return self._places[edge]

    def __getitem__(self, edge: Edge) -> "Expression":
        return self._variable[self._place(edge)]

    def __contains__(self, edge: object) -> bool:
        return edge in self._places

    def __iter__(self) -> Iterator[Edge]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)

    def vector(self, edges: Iterable[Edge] | None = None) -> "Expression":
        """The amounts on these edges, or on all, as one vector. A large model compiles much sooner with these."""
        return self._variable if edges is None else self._variable[np.array([*map(self._place, edges)], np.int64)]


def attack_loss(amounts: Any, budget: float, *, cost: float = 0.0, limits: ArrayLike | None = None) -> "Expression":
    """What the paper's attacker takes from a model at worst. Add it to a cost, or take it off a utility.

    The attacker shifts the worth of a unit of each of the `amounts`, which are a vector or a list of expressions.
    The squares of its shifts add up to at most `budget`, and it pays `cost` for each unit of shift. `limits` has the
    most that each may be shifted. In the paper that is the edge's utility.
    """
    import cvxpy as cp

    if not 0 <= budget < np.inf or not 0 <= cost < np.inf:
        raise ValueError(f"the budget and the cost must be finite and at least 0, not {budget} and {cost}")
    vector = cp.hstack(
        [cp.vec(one, order="C") for one in ([amounts] if isinstance(amounts, cp.Expression) else amounts)]
    )
    radius = float(np.sqrt(budget))
    if limits is None:
        return radius * cp.norm(cp.pos(vector - cost))
    if np.size(limits) not in (1, vector.size):
        raise ValueError(f"there are {np.size(limits)} limits for {vector.size} amounts")
    deepest = np.minimum(np.broadcast_to(np.asarray(limits, np.float64).ravel(), vector.shape), radius)
    if not (deepest >= 0).all():
        raise ValueError("the limits must be at least 0")
    # By duality, the part of an amount on which the shift is at its limit is a variable of the defender's.
    at_limit = cp.Variable(vector.shape, nonneg=True, name="_at_limit")
    return radius * cp.norm(cp.pos(vector - cost - at_limit)) + deepest @ at_limit

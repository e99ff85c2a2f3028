"""A target chooses the active set: the edges that take part in the rounds. The audit still prices every edge."""

import numpy as np

from rot_net.audit import terms as audit
from rot_net.jit import Ints, Mask
from rot_net.model.active import ActiveEdges, Weights, common
from rot_net.model.node_data import NEVER, NodeData

MOST_EXITS = 3  # An edge that keeps coming back stays, so that the active set settles.


class ActiveSetChooser:
    """It learns from each audit, and chooses at each restart."""

    def __init__(self, data: NodeData) -> None:
        self._data = data
        self._gain: audit.Gain | None = None
        self._weights: Weights | None = None
        self._busy = data.node[:0]
        self._exits = np.zeros(len(data.node), np.int8)  # how often each edge has left the set

    def note_audit(self, gain: audit.Gain, busy: Ints) -> None:
        """The `busy` edges have an amount or a perturbation, so they stay."""
        self._gain = gain
        self._busy = busy

    def note_weights(self, weights: Weights) -> None:
        """The step wants these weights on the present active set."""
        self._weights = weights

    def uses_audit(self, margin: float) -> bool:
        return 0 <= margin < NEVER and self._gain is not None

    def choose(self, margin: float, before: ActiveEdges | None, used_since_audit: Ints) -> Mask:
        """An edge is active if it is within `margin` of being used. With a negative margin, none enters."""
        data = self._data
        chosen = np.full(len(data.node), margin >= 0)
        if margin < 0 and before is not None:
            chosen[before.playing] = True
        elif self.uses_audit(margin):
            assert self._gain is not None and before is not None
            chosen = audit.contenders(data, self._gain, margin)
            chosen[self._busy] = True
            chosen[used_since_audit] = True
            chosen[before.playing[self._exits[before.playing] >= MOST_EXITS]] = True
            self._exits[before.playing] += ~chosen[before.playing]
            audit.make_room(data, self._gain, chosen)
        if data.lowers_thresholds:
            chosen[data.attacked] = True
        chosen[np.flatnonzero(data.floor)] = True
        chosen[np.flatnonzero(data.free)] = True
        self._gain = None
        return chosen

    def weights(self, chosen: Mask, before: ActiveEdges | None) -> Weights:
        """For each chosen edge. One that has just entered has the weight 0."""
        playing = np.flatnonzero(chosen)
        weights = np.zeros(len(playing), np.int8)
        if self._weights is not None and before is not None:
            now, then = common(playing, before.playing, len(chosen))
            weights[now] = self._weights[then]
            self._weights = None
        return weights

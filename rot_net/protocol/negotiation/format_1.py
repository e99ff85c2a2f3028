"""Negotiating from service files of format 1, in which only the attacker's file holds its budget.

The target then asks each attacker for its terms before the first round, and cannot do without it until they come.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from rot_net.model.node_data import NodeData, PartyData, spans
from rot_net.protocol.links.wire import Payload
from rot_net.protocol.negotiation.attacker import AttackerMachine, read_terms, terms_of
from rot_net.protocol.negotiation.messages import Kind
from rot_net.protocol.negotiation.negotiator import Negotiator
from rot_net.protocol.negotiation.state_machine import Setup
from rot_net.protocol.negotiation.tasks import ANY_LENGTH, Expect, Script

ASK_FOR_TERMS = bytes(8)


def lacks_budget(data: PartyData) -> bool:
    """Whether this is an attacked target's data from a file of format 1."""
    return bool(data.attack_links) and not len(data.sides[-1].budget)


def holds_terms(data: PartyData) -> bool:
    """Whether this is an attacker's data from a file of format 1."""
    return len(data.sides[0].limit) > 0


class Format1Negotiator(Negotiator):
    def __init__(self, data: PartyData, setup: Setup) -> None:
        super().__init__(data, setup)
        self.attackers = set()

    def _play(self) -> Script[None]:
        if lacks_budget(self.data):
            for peer in self.data.attack_links:
                self.send(peer, Kind.TERMS, ASK_FOR_TERMS)
            terms = yield Expect(Kind.TERMS, dict.fromkeys(self.data.attack_links, ANY_LENGTH))
            self.true_data = self.data = PartyData(_with_terms(self.data.sides[0], terms))
            self.attackers = set(self.data.attack_links)
        yield from super()._play()


class Format1Attacker(AttackerMachine):
    def deliver(self, peer: str, kind: int, payload: Payload) -> None:
        if kind == Kind.TERMS and payload == ASK_FOR_TERMS and peer not in self.verdicts:
            self.send(peer, kind, terms_of(self.data.sides[0].threat(peer)))
        else:
            super().deliver(peer, kind, payload)


def _with_terms(data: NodeData, terms: dict[str, Payload]) -> NodeData:
    """A target's data, with what its attackers say of themselves."""
    budget = np.zeros(len(data.nodes))
    columns: dict[str, Any] = {"utility": data.utility.copy(), "shape": data.shape.copy()}
    minimize = False
    for peer, span in spans(data.attack_links).items():
        edges = data.attacked[span]
        told = read_terms(peer, terms[peer], len(edges), data.lowers_thresholds)
        budget[data.node[edges]] = told["budget"]
        minimize = bool(np.isinf(told["limit"]).any())
        if data.lowers_thresholds:
            for key, column in columns.items():
                column[edges] = told[key]
    return replace(data, minimize=minimize, budget=budget, **columns)

"""For the soak with no observer: a liar that fakes an ending, and a check of how each service ended by itself."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from random import Random

import numpy as np

from rot_net.audit.tally import Action
from rot_net.model.node_data import NodeData
from rot_net.protocol.byzantine.liars import Liar, Message
from rot_net.protocol.negotiation.audit_log import Entry
from rot_net.protocol.peers.states import State
from rot_net.service.core import ServiceCore


class FakesAnEnding(Liar):
    """From some round on it passes each verdict on as solved, and confirms that at once."""

    def __init__(self, data: NodeData, random: Random) -> None:
        super().__init__(data, random)
        self._from_round = random.choice([0, 10, 30, 60])

    def rewrite(self, message: Message) -> list[Message]:
        if message.kind != "verdict" or message.round < self._from_round:
            return [message]
        message["action"] = Action.SOLVED
        message["value"] = message["bound"]
        message["violation"] = 0.0
        message["best"] = 1.0
        confirmation = replace(message, kind="accept", values=np.append(message.values, 1.0))
        return [message, confirmation]


def _last_audit(core: ServiceCore) -> Entry | None:
    return core.audit_log.latest if core.audit_log else None


def _reachable(start: str, partners: Mapping[str, Collection[str]]) -> set[str]:
    found = {start}
    frontier = [start]
    while frontier:
        new = (partners.keys() & set(partners[frontier.pop()])) - found
        found |= new
        frontier += new
    return found


def disagreement(cores: Mapping[str, ServiceCore], liars: Collection[str]) -> str | None:
    """An honest service that ended as solved, though one that it reaches through honest ones did not accept that.

    A service that has since crashed, or gone on to another epoch, no longer shows what it made of that plan.
    """
    honest = {name: core for name, core in cores.items() if name not in liars and core.audit_log}
    for name, core in honest.items():
        verdict = core.peer.machine.verdict
        if core.peer.state is not State.FINISHED or verdict is None or verdict.action != Action.SOLVED:
            continue
        same_epoch = {other: one for other, one in honest.items() if one.peer.epoch == core.peer.epoch}
        audits = {other: audit for other, one in same_epoch.items() if (audit := _last_audit(one))}
        for other in _reachable(name, {other: audit.partners for other, audit in audits.items()}):
            if audits[other].verdict != verdict:
                return f"{name} ended as solved, but {other} did not accept that: {honest[other].peer.complaint}"
    return None

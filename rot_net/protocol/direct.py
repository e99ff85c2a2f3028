"""The negotiation's script with no transport: one service per role, handing each other their buffers."""

from collections import defaultdict, deque
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache

import numpy as np

from rot_net.audit.tally import Verdict
from rot_net.methods.registry import party_for
from rot_net.model import shapes
from rot_net.model.game import Game
from rot_net.model.generate import generate
from rot_net.model.settings import Settings
from rot_net.model.split import COMPILE_FROM, NodeData, split
from rot_net.protocol.audit_log import AuditLog, Entry
from rot_net.protocol.script import Negotiation
from rot_net.protocol.wire import Payload

Mail = defaultdict[tuple[str, str], deque[tuple[int, Payload]]]


class _Port:
    def __init__(self, name: str, mail: Mail) -> None:
        self._name, self._mail = name, mail

    def send(self, peer: str, kind: int, payload: Payload) -> None:
        self._mail[self._name, peer].append((kind, payload))


def negotiate_directly(
    parts: list[NodeData], settings: Settings, on_verdict: Callable[[Verdict], None], stop: Callable[[], bool]
) -> tuple[list[Verdict] | None, dict[str, list[Entry]]]:
    """Returns the final verdicts, or None if `stop` came first, and each service's audit_log."""

    def closed(entry: Entry, is_root: bool) -> None:
        if is_root and entry.verdict:
            on_verdict(entry.verdict)

    mail: Mail = defaultdict(deque)
    audit_logs = {part.name: AuditLog(closed) for part in parts}
    scripts = {
        part.name: Negotiation(
            party_for(part, settings.method), settings, _Port(part.name, mail), audit_logs[part.name]
        ).run()
        for part in parts
    }
    waiting = {name: next(script) for name, script in scripts.items()}
    finals = []
    while waiting and not stop():
        for name, expect in list(waiting.items()):
            ready = [
                peer for peer, (kind, _) in expect.messages.items() if (box := mail[peer, name]) and box[0][0] == kind
            ]
            if not ready if expect.any_one else len(ready) < len(expect.messages):
                continue
            senders = ready[:1] if expect.any_one else ready
            try:
                waiting[name] = scripts[name].send({peer: mail[peer, name].popleft()[1] for peer in senders})
            except StopIteration as finished:
                finals.append(finished.value)
                del waiting[name]
    return None if waiting else finals, {name: audit_log.entries() for name, audit_log in audit_logs.items()}


def warm_up(parts: Iterable[NodeData]) -> None:
    """Compile or load the kernels that these parts need, so that no neighbour is kept waiting for it."""
    for shaped, lowers_thresholds in {(part.shaped, part.lowers_thresholds) for part in parts if part.compiled}:
        _rehearse(shaped, lowers_thresholds)


@cache
def _rehearse(shaped: bool, lowers_thresholds: bool) -> None:
    game: Game = generate("dense", COMPILE_FROM // (8 if shaped else 1) + 200)
    game = replace(game, budget=np.ones_like(game.budget), attack_thresholds=lowers_thresholds)
    if shaped:
        ones = np.ones(game.edge_count)
        targets = replace(game.targets, shape=np.full(len(ones), shapes.THRESHOLD, np.int8), threshold=ones)
        game = replace(game, targets=targets, capacity=ones)
    negotiate_directly(split(game), Settings(max_rounds=10), lambda _: None, bool)

"""The negotiation with no transport: one service for the sources and one for the targets, in one thread."""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache, partial
from importlib import import_module

import numpy as np

from rot_net.audit.iterates import Recorder
from rot_net.audit.tally import Verdict
from rot_net.jit import announcing, numba_failure
from rot_net.methods.interface import Method
from rot_net.methods.registry import DEFAULT, find_method
from rot_net.model import shapes
from rot_net.model.game import Game
from rot_net.model.generate import generate
from rot_net.model.node_data import COMPILE_FROM, PartyData
from rot_net.model.settings import Settings
from rot_net.model.split import partition
from rot_net.protocol.links.wire import Payload
from rot_net.protocol.negotiation.audit_log import Entry
from rot_net.protocol.negotiation.guard import Failure
from rot_net.protocol.negotiation.negotiator import Negotiator
from rot_net.protocol.negotiation.state_machine import Setup


def negotiate_directly(
    parts: list[PartyData],
    method: type[Method],
    settings: Settings,
    on_verdict: Callable[[Verdict], None],
    stop: Callable[[], bool],
    recorder: Recorder | None = None,
) -> tuple[list[Verdict] | str | None, dict[str, list[Entry]]]:
    """Returns the final verdicts, or how the method failed, or None if `stop` came first; and each service's log."""
    mail: deque[tuple[str, str, int, Payload]] = deque()

    def closed(entry: Entry, is_root: bool) -> None:
        if is_root and entry.verdict:
            on_verdict(entry.verdict)

    def post(sender: str, receiver: str, kind: int, payload: Payload) -> None:
        mail.append((sender, receiver, kind, payload))

    services = {
        data.name: Negotiator(
            data, Setup(method, settings, partial(post, data.name), networked=False, recorder=recorder)
        )
        for data in parts
        if data.role != "attacker"
    }
    ending: list[Verdict] | str | None = None
    try:
        for service in services.values():
            service.log.on_verdict = closed
            service.begin(0, ())
        while mail and not stop():
            sender, receiver, kind, payload = mail.popleft()
            service = services[receiver]
            service.deliver(sender, kind, payload)
        if all(one.verdict for one in services.values()):
            ending = [one.verdict for one in services.values() if one.verdict]
    except Failure as failure:
        ending = failure.at(service.data.name, service.rounds)
    for service in services.values():
        service.release()
    return ending, {name: one.log.entries() for name, one in services.items()}


def warm_up(parts: Iterable[PartyData], note: Callable[[str], None] = lambda _: None) -> None:
    """Compile or load the kernels that these services need, so that no neighbour is kept waiting for it."""
    parts = list(parts)
    if any(part.own_model for part in parts):
        import_module("scipy.sparse")
        import_module("clarabel")
    kinds = {(data.shaped, data.lowers_thresholds) for part in parts for data in part.sides if data.compiled}
    if kinds and (failure := numba_failure()):
        note(f"Warning: Numba cannot be loaded ({failure}), so this negotiation will be many times slower.")
    elif kinds:
        with announcing(note):
            for shaped, lowers_thresholds in kinds:
                _rehearse(shaped, lowers_thresholds)


@cache
def _rehearse(shaped: bool, lowers_thresholds: bool) -> None:
    game: Game = generate("dense", COMPILE_FROM // (8 if shaped else 1) + 200)
    game = replace(game, budget=np.ones_like(game.budget), attack_thresholds=lowers_thresholds)
    if shaped:
        ones = np.ones(game.edge_count)
        targets = replace(game.targets, shape=np.full(len(ones), shapes.THRESHOLD, np.int8), threshold=ones)
        game = replace(game, targets=targets, capacity=ones)
    method = find_method(DEFAULT).kind  # The other built-in methods share its kernels.
    negotiate_directly(partition(game, 3), method, Settings(max_rounds=10), lambda _: None, bool)

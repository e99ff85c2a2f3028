"""`rot-net soak --agreements`: random parties move to a new agreement, on links that delay and lose their hellos.

Time goes in steps. A party that is restarted begins with the agreement in its file, as `join` does.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import product
from random import Random

from rot_net.protocol.reconfiguration import Announce, PartnerStatus, Proposal, Readiness, Reconfiguration, Stage

PATIENCE = 100
LONGEST_OUTAGE = 20  # of a party or a link. Several on end are still within the patience.
LAST_SAVE = 300
DEADLINE = LAST_SAVE + 20 * PATIENCE
NEW = "new"


@dataclass
class _Party:
    saves_at: int
    data_fits_at: int
    crashes_in: Stage | None
    partners: set[str] = field(default_factory=set)
    machine: Reconfiguration | None = None  # None while it is down, and once it has moved on
    starts_at: int = 0
    has_moved_on: bool = False
    heard: dict[str, tuple[int, Readiness | None]] = field(default_factory=dict)  # None stands for the new agreement.


class _Network:
    def __init__(self, seed: int) -> None:
        self.random = random = Random(seed)
        sources, targets = ([f"{role}{number}" for number in range(random.randint(1, 4))] for role in "st")
        self.parties = {name: self._random_party() for name in sources + targets}
        pairs = list(product(sources, targets))
        random.shuffle(pairs)
        self.delays: dict[tuple[str, str], int] = {}
        self.moved: set[tuple[str, str]] = set()  # links that the new agreement removes, or gives another address
        self.staying = {sources[0], *(name for name in self.parties if random.random() < 0.85)}
        for source, target in pairs:
            if target not in self._connected_to(source, set(self.parties)) or random.random() < 0.2:
                self._link(source, target)
        self.outages = {link: random.randrange(LAST_SAVE) for link in self.delays}
        self.loss = random.choice([0.0, 0.3, 0.6])
        self.full_reach = 2 * min(len(sources), len(targets)) + 1
        self.in_flight = defaultdict[int, list[tuple[str, str, Readiness | None]]](list)
        self.old_has_ended = False  # Some party will never negotiate the old agreement again.

    def _random_party(self) -> _Party:
        saves_at, data_fits_at = sorted(self.random.randrange(LAST_SAVE) for _ in range(2))
        return _Party(saves_at, data_fits_at, self.random.choice(list(Stage)) if self.random.random() < 0.2 else None)

    def _link(self, source: str, target: str) -> None:
        has_moved = not {source, target} <= self.staying or self.random.random() < 0.3
        for link in ((source, target), (target, source)):
            self.parties[link[0]].partners.add(link[1])
            self.delays[link] = self.random.randint(1, 10)
            if has_moved:
                self.moved.add(link)

    def _connected_to(self, name: str, among: set[str]) -> set[str]:
        found = {name}
        while more := among & {partner for one in found for partner in self.parties[one].partners} - found:
            found |= more
        return found

    def _send(self, name: str, readiness: Readiness | None, now: int) -> None:
        """A hello in every step stands for the pings, and for the hello that opens each new connection."""
        for partner in sorted(self.parties[name].partners):
            link = name, partner
            is_cut = 0 <= now - self.outages[link] < LONGEST_OUTAGE or (readiness is None and link in self.moved)
            if not is_cut and self.random.random() >= self.loss:
                self.in_flight[now + self.delays[link]].append((name, partner, readiness))

    def _restart_if_due(self, name: str, party: _Party, now: int) -> None:
        if party.machine and party.machine.stage is party.crashes_in:
            chance = 1.0 if party.crashes_in is Stage.DECIDED else 0.05  # That stage lasts for one step.
            if self.random.random() < chance:
                party.machine = party.crashes_in = None
                party.starts_at = now + self.random.randint(1, LONGEST_OUTAGE)
        if party.machine is None and now >= party.saves_at:
            self.old_has_ended = True
            party.has_moved_on = now >= max(party.starts_at, party.data_fits_at)
        elif party.machine is None and now >= party.starts_at:
            party.machine = Reconfiguration(name, self.full_reach, PATIENCE)
            party.heard = dict.fromkeys(party.partners, (now, Readiness()))

    def _have_all_saved(self, name: str, now: int) -> bool:
        """Parties that only a leaving party joins cannot hear of each other."""
        nearest = {name} if name in self.staying else self.parties[name].partners & self.staying
        groups = [self._connected_to(one, self.staying) for one in nearest]
        return any(all(now >= self.parties[other].data_fits_at for other in group) for group in groups)

    def _step(self, name: str, party: _Party, machine: Reconfiguration, now: int) -> None:
        if now == party.saves_at:
            still_met = [partner for partner in party.partners if (name, partner) not in self.moved]
            machine.propose(Proposal(NEW, self.staying, still_met))
        if now == party.data_fits_at:
            machine.set_data_fits(True)
        statuses = {
            partner: PartnerStatus(readiness or Readiness(), readiness is None, now - time)
            for partner, (time, readiness) in party.heard.items()
        }
        for action in machine.step(statuses):
            if isinstance(action, Announce):
                self._send(name, action.readiness, now)
            else:
                party.has_moved_on = True

    def play(self) -> str | None:
        for now in range(DEADLINE):
            for sender, receiver, readiness in self.in_flight.pop(now, []):
                self.parties[receiver].heard[sender] = now, readiness
            for name, party in self.parties.items():
                if party.has_moved_on:
                    self._send(name, None, now)
                    continue
                self._restart_if_due(name, party, now)
                if party.machine:
                    self._step(name, party, party.machine, now)
                if party.has_moved_on and not (self.old_has_ended or self._have_all_saved(name, now)):
                    return f"{name} moved on at step {now}, before every party had saved the new agreement"
                self.old_has_ended |= party.has_moved_on
            if all(party.has_moved_on for party in self.parties.values()):
                return None
        return f"{[name for name, party in self.parties.items() if not party.has_moved_on]} never moved on"


def agreement_trial(seed: int) -> str | None:
    """What went wrong, if anything did."""
    return _Network(seed).play()

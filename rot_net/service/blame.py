"""Names who is unreachable. A cut link makes both its ends complain, so the complaints need sorting out."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from rot_net.model.errors import listing
from rot_net.model.settings import Settings


class Blame(NamedTuple):
    names: list[str]
    reason: str


def blame(
    absent: set[str], silent: Mapping[str, Sequence[str]], neighbours: Mapping[str, Sequence[str]], settings: Settings
) -> Blame:
    """`absent` never gave a last report. `silent` lists, for each service, the neighbours that it stopped hearing."""
    broken = {frozenset((name, peer)) for name, peers in silent.items() for peer in peers if peer in neighbours}
    isolated = {
        name for link in broken for name in link if all(frozenset((name, peer)) in broken for peer in neighbours[name])
    }
    names = sorted(absent)
    clauses = []
    if names:
        clauses.append(f"{listing(names)} stayed silent")
    broken = {link for link in broken if absent.isdisjoint(link)}
    while broken:
        counts = Counter(name for link in broken for name in link)
        name = min(counts, key=lambda one: (-counts[one], one not in isolated, one))
        others = sorted(other for link in broken if name in link for other in link - {name})
        names.append(name)
        clauses.append(f"{name} was out of touch with {listing(others)}")
        broken = {link for link in broken if name not in link}
    said = f"{listing(clauses, most=4)} for {settings.patience:.3g}s." if clauses else "A service was stopped."
    return Blame(names, said)

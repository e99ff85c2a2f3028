"""What the live page says of a run that is going on: the faults in force, and what it is waiting for."""

from collections import defaultdict
from collections.abc import Mapping

from rot_net.audit.result import Row
from rot_net.model.errors import listing
from rot_net.network.faults import Faults
from rot_net.service.reports import Report

MOST_NAMED = 4
_SHARES = ("loss", "duplicate", "reorder", "corrupt")
Link = tuple[str, str]


def _in_words(faults: Row) -> str:
    if faults.get("cut"):
        return "cut"
    said = [f"{key} {1000 * faults[key]:g} ms" for key in ("delay", "jitter") if faults.get(key)]
    said += [f"{key} {100 * faults[key]:g}%" for key in _SHARES if faults.get(key)]
    said += [f"{faults['rate'] / 1000:,g} kbit/s"] if faults.get("rate") else []
    if faults.get("gilbert_elliott") or faults.get("burst", Faults().burst) > 1:
        said.append("losses in bursts")
    return ", ".join(said) or "none"


def _named(links: list[Link]) -> str:
    both = set(links)
    names = [
        f"{one} ↔ {other}" if (other, one) in both else f"{one} → {other}"
        for one, other in links
        if (other, one) not in both or one < other
    ]
    return listing(names, most=MOST_NAMED)


def faults_in_force(faults: Mapping[Link, Row]) -> str:
    """The commonest setting comes last, and stands for all other links."""
    groups = defaultdict(list)
    for link, own in faults.items():
        groups[_in_words(own)].append(link)
    if not groups:
        return ""
    *rarer, usual = sorted(groups, key=lambda words: len(groups[words]))
    said = [f"{words} on {_named(groups[words])}" for words in rarer[:MOST_NAMED]]
    rest = "other links" if len(rarer) > MOST_NAMED else "all other links" if rarer else "all links"
    return f"Faults in force: {'; '.join([*said, f'{usual} on {rest}'])}."


def waiting_for(reports: Mapping[str, Report], states: Mapping[str, str]) -> str:
    said = [
        f"{listing(names, most=MOST_NAMED)}, {state}"
        for state in ("down", "paused")
        if (names := [name for name in states if states[name] == state])
    ]
    absent = {name for name, state in states.items() if state in ("down", "paused")}
    links = [
        (name, peer) for name, report in reports.items() for peer in report.unanswered if not absent & {name, peer}
    ]
    said += [f"an answer on {_named(links)}"] if links else []
    return f"Waiting for {'; '.join(said)}." if said else ""

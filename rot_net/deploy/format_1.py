"""Turns a service file of format 1 into one of format 2.

A target's file of format 1 holds no budget, so none appears: see protocol/negotiation/format_1.py.
"""

from typing import Any

Table = dict[str, Any]
_OWN = ("listen", "secret_key_file", "publish_key_to")


def _service(old: Table) -> Table:
    brief = old.pop("brief")
    part = brief["part"]
    schedule = brief.get("schedule", {})
    names = part["nodes"]
    node = part.get("node", [])
    attacked = part.get("attacked", [])
    nodes: list[Table] = [{"name": name} for name in names]
    for before, now in (("low", "min"), ("high", "max"), ("budget", "attack_budget")):
        for row, value in zip(nodes, part[before], strict=True) if before in part else ():
            row[now] = value
    attackers = [peer for peer, count in part.get("attack_links", {}).items() for _ in range(count)]
    for edge, peer in zip(attacked, attackers, strict=True):
        nodes[node[edge]]["attacker"] = peer
    edges = {"number": part.get("edges", []), "node": [names[one] for one in node]}
    edges |= {key: part[key] for key in ("size", "utility", "shape", "threshold", "capacity", "limit") if key in part}
    edges |= {"partner": old.pop("partners")} if "partners" in old else {}
    service = {key: part[key] for key in ("name", "role", "attack_cost", "lowers_thresholds") if key in part}
    faults = {"everywhere": schedule.get("defaults", {})} | {
        key: schedule[key] for key in ("changes", "pauses") if key in schedule
    }
    return {
        "service": service,
        "nodes": nodes,
        "links": part.get("links", {}),
        "edges": edges,
        "negotiation": brief["settings"] | {key: brief[key] for key in ("run", "watch", "trace") if key in brief},
        "faults": faults | {"seed": brief.get("seed", 0)},
    }


def _observer(old: Table) -> Table:
    roster = old.pop("roster")
    layout = roster["layout"]
    network = {key: roster[key] for key in ("services", "neighbours", "attacked", "events", "options") if key in roster}
    return {"service": {"role": "observer"}, "network": network | layout, "negotiation": roster["settings"]}


def migrate(old: Table) -> Table:
    old = dict(old)
    new = _observer(old) if "roster" in old else _service(old)
    new["service"] |= {key: old.pop(key) for key in (*_OWN, "page", "private_page") if key in old}
    return old | new

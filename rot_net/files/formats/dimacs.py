"""A DIMACS minimum-cost flow file, if its network is bipartite."""

from pathlib import Path
from typing import Any

from rot_net.files.tables.build import build_game
from rot_net.files.tables.sheets import MOST_TEXT_BYTES
from rot_net.files.tables.table import Table
from rot_net.files.text import Reading, decode, read_bytes
from rot_net.model.errors import InputError
from rot_net.model.game import Game

_FORMS = {"p": "p min NODES ARCS", "n": "n NODE SUPPLY", "a": "a FROM TO LOW CAPACITY COST"}


def _lines(path: Path, reading: Reading) -> dict[str, list[tuple[int, list[float]]]]:
    found: dict[str, list[tuple[int, list[float]]]] = {kind: [] for kind in _FORMS}
    for number, line in enumerate(decode(read_bytes(path, MOST_TEXT_BYTES), str(path), reading).splitlines(), 1):
        kind, *fields = line.lower().split() or ["c"]
        if kind.startswith("c"):
            continue
        try:
            if len(fields) != len(_FORMS.get(kind, "").split()) - 1 or (kind == "p" and fields.pop(0) != "min"):
                raise ValueError
            names = 1 if kind == "n" else 2
            found[kind].append((number, [*map(int, fields[:names]), *map(float, fields[names:])]))
        except ValueError:
            raise InputError(
                f'{path}, line {number}: expected "{_FORMS.get(kind, "c, p, n or a")}", not "{line[:60]}".'
            ) from None
    return found


def read_dimacs(path: Path, reading: Reading) -> Game:
    lines = _lines(path, reading)
    if len(lines["p"]) != 1:
        raise InputError(f'{path}: a DIMACS file has one line "{_FORMS["p"]}".')
    (nodes, count) = lines["p"][0][1]
    arcs = lines["a"]
    supply = dict[float, float]()
    if count != len(arcs):
        raise InputError(f"{path}: its first line promises {count:,} arcs, and it has {len(arcs):,}. Is it cut short?")
    for number, (node, amount) in lines["n"]:
        if node in supply or not 1 <= node <= nodes:
            raise InputError(f"{path}, line {number}: node {node} is given twice, or is not between 1 and {nodes}.")
        supply[node] = amount
    senders = {arc[0] for _, arc in arcs} | {node for node, amount in supply.items() if amount > 0}
    for number, (tail, head, low, _, _) in arcs:
        if not 1 <= min(tail, head) <= max(tail, head) <= nodes:
            raise InputError(f"{path}, line {number}: the nodes are numbered from 1 to {nodes}.")
        if head in senders or supply.get(tail, 0) < 0:
            node = head if head in senders else tail
            raise InputError(
                f"{path}, line {number}: node {node} passes goods on. rot-net solves networks of sources and "
                "targets only."
            )
        if low:
            raise InputError(
                f"{path}, line {number}: this arc must carry at least {low:g}, and rot-net has minimums for nodes only."
            )
    receivers = {arc[1] for _, arc in arcs} | {node for node, amount in supply.items() if amount < 0}

    def side(members: set[float], key: str) -> Table:
        listed = sorted(members)
        columns = {"name": list(map(str, listed)), key: [abs(supply.get(node, 0.0)) for node in listed]}
        return Table(str(path), columns, len(listed), lambda at: f"node {listed[at]}")

    columns: dict[str, Any] = {"source": [str(arc[0]) for _, arc in arcs], "target": [str(arc[1]) for _, arc in arcs]}
    columns |= {"capacity": [arc[3] if arc[3] >= 0 else None for _, arc in arcs], "cost": [arc[4] for _, arc in arcs]}
    game = build_game(
        Table(str(path), columns, len(arcs), lambda at: f"line {arcs[at][0]}"),
        side(senders, "supply"),
        side(receivers, "demand"),
    )
    spare = "; there is more supply than demand, so some stays where it is" if sum(supply.values()) > 0 else ""
    reading.note(
        f"{path}: read as DIMACS: {len(senders):,} sources, {len(receivers):,} targets, {len(arcs):,} edges{spare}."
    )
    return game

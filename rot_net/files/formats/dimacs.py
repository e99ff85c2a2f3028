"""A DIMACS minimum-cost flow file."""

from math import inf
from pathlib import Path

from rot_net.files.tables.flows import Arc, FlowNetwork, FlowNode, table_of_arcs
from rot_net.files.tables.sheets import MOST_TEXT_BYTES
from rot_net.files.tables.spreadsheet import described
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
    for number, (tail, head, *_) in arcs:
        if not 1 <= min(tail, head) <= max(tail, head) <= nodes:
            raise InputError(f"{path}, line {number}: the nodes are numbered from 1 to {nodes}.")
    used = {end for _, arc in arcs for end in arc[:2]} | {node for node, amount in supply.items() if amount}
    table = table_of_arcs(
        str(path),
        [
            Arc(str(tail), str(head), f"line {number}", cost, low, capacity if capacity >= 0 else inf)
            for number, (tail, head, low, capacity, cost) in arcs
        ],
        maximize=False,
    )
    game = FlowNetwork([_node(node, supply.get(node, 0.0)) for node in sorted(used)], table).game()
    spare = ["there is more supply than demand, so some stays where it is"] if sum(supply.values()) > 0 else []
    reading.note("; ".join([f"{path}: read as DIMACS, of {described(game)}", *spare, *table.notes]) + ".")
    return game


def _node(number: float, supply: float) -> FlowNode:
    """A demand is exact, and a supply is the most that it gives."""
    return FlowNode(str(number), f"node {number}", min(supply, 0.0), supply)

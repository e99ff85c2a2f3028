"""From tables of edges, sources, targets and hubs to a game. Every check on a user's numbers is here."""

from dataclasses import dataclass, fields
from itertools import repeat
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from rot_net.files.tables.cells import folded
from rot_net.files.tables.table import PRICES, SHARES, TARGET_KEYS, Coded, Table
from rot_net.jit import Floats, Ints, Mask
from rot_net.model import shapes
from rot_net.model.errors import InputError, unknown
from rot_net.model.game import LARGEST_NUMBER, MOST_EDGES, Game, Hubs, Owners, Side
from rot_net.model.node_curves import CURVE_COLUMNS, NodeCurves
from rot_net.model.privacy import check_privacy
from rot_net.model.stealth import FALSE_ALARM, Stealth

# The columns of an edge list that repeat a node's own data, and what a table of nodes calls them.
REPEATED = {
    "source": {"supply": "supply", "source_min": "min", "source_max": "max"},
    "target": {"demand": "demand", "target_min": "min", "target_max": "max"}
    | {key: key for key in ("attack_budget", "attack_total", "report_noise", "detection", "false_alarm")},
}


@dataclass(frozen=True, eq=False)
class GuessedGame(Game):
    """A game whose file does not prove which side supplies. It takes no attacker, who might land on the wrong side."""

    doubt: str = ""

    @classmethod
    def of(cls, game: Game, doubt: str) -> Self:
        return cls(**{field.name: getattr(game, field.name) for field in fields(game)}, doubt=doubt)


def _first_rows(codes: Ints, count: int) -> NDArray[np.int64]:
    first = np.zeros(count, np.int64)
    first[codes[::-1]] = np.arange(len(codes))[::-1]
    return first


def _named(table: Table, key: str) -> Coded:
    codes, values = column = table.text(key)
    if "" in values:
        table.refuse(np.array([not value for value in values])[codes], f"the {key} is missing.")
    return column


def node_names(table: Table, role: str) -> list[str]:
    if not table.length:
        raise InputError(f"{table.place}: there are no {role}s.")
    _named(table, "name")
    names = table.names("name")
    if len(set(names)) < len(names):
        seen: dict[str, int] = {}
        for row, name in enumerate(names):
            if seen.setdefault(name, row) != row:
                way_out = " To add up the rows of each, give --sum." if table.headers else ""
                raise InputError(
                    f'{table.at(row)}: duplicate {role} "{name}": it is in {table.locate(seen[name])} too.{way_out}'
                )
    return names


def look_up(table: Table, role: str, names: list[str], kind: str | None = None) -> Ints:
    """Which node each row names. A name in another case or spacing will do, if only one node fits it."""
    codes, values = _named(table, role)
    if values == names:
        return codes.astype(np.int32)
    index = dict(zip(names, range(len(names)), strict=True))
    found = np.fromiter(map(index.get, values, repeat(-1)), np.int32, len(values))
    if table.from_sheet and (found < 0).any():
        loose: dict[str, int] = {}
        for name, node in index.items():
            loose[folded(name)] = -1 if folded(name) in loose else node
        for code in np.flatnonzero(found < 0).tolist():
            found[code] = loose.get(folded(values[code]), -1)
    nodes: Ints = found[codes]
    table.refuse(nodes < 0, lambda row: unknown(kind or role, values[codes[row]], names))
    return nodes


def implied_nodes(edges: Table, role: str) -> Table:
    """A side's table, from the names in an edge list and the bounds that are repeated on its rows."""
    codes, values = _named(edges, role)
    spelling: dict[str, str] = {}
    for code in np.unique(codes).tolist():
        spelling.setdefault(folded(values[code]) if edges.from_sheet else values[code], values[code])
    names = list(spelling.values())
    for name in (name for name in spelling if name[-1:] in ".,;" and name[:-1] in spelling):
        edges.notes.append(f'"{spelling[name]}" and "{spelling[name[:-1]]}" taken as two {role}s')
    node = look_up(edges, role, names)
    columns: dict[str, Any] = {"name": Coded(np.arange(len(names), dtype=np.int32), names)}
    for column, key in REPEATED[role].items():
        if column in edges:
            numbers = edges.numbers(column)
            rows = np.flatnonzero(~np.isnan(numbers))
            first = rows[_first_rows(node[rows], len(names))] if len(rows) else node[:0]
            given = np.isin(np.arange(len(names)), node[rows])
            for row in rows[numbers[rows] != numbers[first[node[rows]]]][:1]:
                earlier = int(first[node[row]])
                raise InputError(
                    f'{edges.at(row)}: {column} of "{names[node[row]]}" is {numbers[row]:g} here, but '
                    f"{numbers[earlier]:g} in {edges.locate(earlier)}. Make them agree."
                )
            columns[key] = np.ma.masked_array(numbers[first] if len(rows) else np.zeros(len(names)), ~given)
    rows = _first_rows(node, len(names))
    return Table(edges.place, columns, len(names), lambda n: edges.locate(int(rows[n])))


def bounds_of(table: Table) -> tuple[Floats, Floats]:
    low, high, supply, demand = (table.numbers(key) for key in ("min", "max", "supply", "demand"))
    given = {"min": ~np.isnan(low), "max": ~np.isnan(high), "supply": ~np.isnan(supply), "demand": ~np.isnan(demand)}
    for one, other in (("supply", "max"), ("demand", "min"), ("demand", "max"), ("demand", "supply")):
        meaning = "supply means max" if one == "supply" else "demand sets both min and max"
        table.refuse(given[one] & given[other], f"give {one} or {other}, not both: {meaning}.")
    low = np.nan_to_num(np.fmax(low, demand))
    high = np.fmin(np.fmin(high, supply), np.fmin(demand, np.inf))
    table.refuse(low > high, lambda row: f"min {low[row]:g} is above max {high[row]:g}.")
    return low, high


def _privacy(table: Table) -> dict[str, Any]:
    privacy = table.numbers("privacy")
    sensitivity = table.numbers("sensitivity")
    for row in np.flatnonzero(~np.isnan(privacy) | ~np.isnan(sensitivity)).tolist():
        epsilon, rho = (None if np.isnan(one[row]) else float(one[row]) for one in (privacy, sensitivity))
        check_privacy(epsilon, rho, f"{table.at(row)}: ")
    return (
        {}
        if np.isnan(privacy).all()
        else {"privacy": np.nan_to_num(privacy), "sensitivity": np.nan_to_num(sensitivity)}
    )


def read_threat(table: Table) -> tuple[Floats, Stealth | None]:
    """The budgets: each is given, or follows from the chance of being caught."""
    budget, noise, detection, alarm = (table.numbers(key) for key in ("attack_budget", "report_noise", *SHARES))
    noisy = ~np.isnan(noise)
    derived = ~np.isnan(detection)
    table.refuse((noisy | derived) & ~np.isnan(budget), "give attack_budget, or report_noise and detection; not both.")
    table.refuse(noisy != derived, "report_noise and detection go together: the budget follows from the two.")
    table.refuse(~np.isnan(alarm) & ~noisy, "false_alarm has no effect without report_noise and detection.")
    table.refuse(noise == 0, "report_noise must be above 0.")
    table.refuse(detection >= 1, "detection is a chance below 1, such as 0.5 or 50%.")
    table.refuse((alarm >= 1) | (alarm == 0), "false_alarm is a chance between 0 and 1, such as 0.05 or 5%.")
    if not noisy.any():
        return np.nan_to_num(budget), None
    stealth = Stealth(np.nan_to_num(noise), np.nan_to_num(alarm, nan=FALSE_ALARM), np.nan_to_num(detection))
    return np.where(
        noisy, np.minimum(stealth.budgets(stealth.detection), LARGEST_NUMBER), np.nan_to_num(budget)
    ), stealth


def _shapes(edges: Table, role: str, utility: Floats, minimize: bool) -> tuple[Any, ...]:
    if f"{role}_shape" not in edges and f"{role}_threshold" not in edges:
        return ()
    codes, values = edges.text(f"{role}_shape")
    known = {name: code for code, name in enumerate(shapes.NAMES)} | {"": shapes.LINEAR}
    shape = np.array([known.get(value.casefold(), -1) for value in values], np.int8)[codes]
    edges.refuse(shape < 0, lambda row: unknown(f"{role}_shape", values[codes[row]], shapes.NAMES))
    threshold = edges.numbers(f"{role}_threshold")
    needs = np.isin(shape, shapes.WITH_THRESHOLD)
    has = ~np.isnan(threshold)
    curved = shape != shapes.LINEAR
    edges.refuse(needs & ~has, f"this {role}_shape needs a {role}_threshold.")
    edges.refuse(has & ~needs, f'{role}_threshold has no effect without {role}_shape = "threshold".')
    edges.refuse(curved & minimize, f"a cost is always linear. To use {role}_shape, give utilities.")
    edges.refuse(curved & (utility < 0), f"{role}_utility cannot be negative with this shape: it would not be concave.")
    return (shape, np.nan_to_num(threshold)) if curved.any() else ()


def refuse_duplicates(edges: Table, source: Ints, target: Ints, sources: list[str], targets: list[str]) -> None:
    key = source.astype(np.int64) * len(targets) + target
    if not np.diff(np.sort(key)).all():
        order = np.argsort(key, kind="stable")
        twins = np.flatnonzero(np.diff(key[order]) == 0)
        first = twins[order[twins + 1].argmin()]
        earlier = int(order[first])
        row = int(order[first + 1])
        raise InputError(
            f'{edges.at(row)}: duplicate edge from "{sources[source[row]]}" to "{targets[target[row]]}": '
            f"it is in {edges.locate(earlier)} too."
        )


def is_route(edges: Table) -> Mask:
    """Per row. In a sheet, one with no cost or utility stands for no route."""
    priced = [~np.isnan(edges.numbers(key, signed=True)) for key in PRICES if key in edges]
    found: Mask = np.logical_or.reduce(priced) if priced else np.ones(edges.length, np.bool_)
    return found


def _routes(edges: Table, has_curves: bool) -> tuple[Table, bool]:
    """The rows that are routes, and whether they hold costs."""
    worth = [key for key in ("cost", "target_utility", "source_utility") if key in edges]
    if not edges.length:
        raise InputError(f"{edges.place}: there are no edges.")
    if "source_cost" in edges and "cost" not in worth:
        raise InputError(f"{edges.place}: source_cost adds to cost, so give a cost too.")
    if not worth and has_curves:
        return edges, False
    if not worth:
        raise InputError(f"{edges.place}: edges need a cost, or a target_utility and a source_utility.")
    if "cost" in worth and len(worth) > 1:
        raise InputError(f"{edges.place}: give either cost or utilities, not both cost and {worth[1]}.")
    priced = is_route(edges)
    if edges.from_sheet:
        edges = edges.only(priced)
        if not edges.length:
            raise InputError(f"{edges.place}: no edge has a {worth[0]}.")
    elif "cost" in worth:
        edges.refuse(~priced, "the cost is missing.")
    return edges, "cost" in worth


def node_curves(table: Table) -> NodeCurves:
    return NodeCurves(*(np.nan_to_num(table.numbers(key, signed=key == "unit_value")) for key in CURVE_COLUMNS))


def _hub_numbers(table: Table) -> Hubs:
    _shortage_costs(table, slice(None))
    table.refuse(np.isinf(table.numbers("supply")), "a hub's own supply must be a finite number.")
    low, supply, demand = (np.nan_to_num(table.numbers(key)) for key in ("min", "supply", "demand"))
    high = np.fmin(table.numbers("max"), np.inf)
    table.refuse(low > high, lambda row: f"min {low[row]:g} is above max {high[row]:g}.")
    return Hubs(low, high, supply, demand)


def _with_hubs(nodes: Table, hubs: Table, role: str) -> Table:
    """A side's table with the hubs after its own nodes. Their bounds are kept apart, in `Hubs`."""
    own = node_names(nodes, role) if nodes.length else []
    names = node_names(hubs, "hub")
    hubs.refuse(np.isin(names, own), lambda row: f'"{names[row]}" is a {role} too. A hub needs a name of its own.')
    shared = ("privacy", "sensitivity") if role == "source" else TARGET_KEYS[TARGET_KEYS.index("privacy") :]
    columns: dict[str, Any] = {"name": Coded(np.arange(len(own) + len(names), dtype=np.int32), own + names)}
    for key in TARGET_KEYS[TARGET_KEYS.index("min") :]:
        if key in nodes or (key in shared and key in hubs):
            of_hubs = hubs.numbers(key, signed=key == "unit_value") if key in shared else np.full(len(names), np.nan)
            numbers = np.concatenate([nodes.numbers(key, signed=key == "unit_value"), of_hubs])
            columns[key] = np.ma.masked_invalid(numbers)
    if "owner" in nodes or "owner" in hubs:
        columns["owner"] = [*nodes.names("owner"), *hubs.names("owner")]

    def locate(row: int) -> str:
        return nodes.locate(row) if row < len(own) else f'the hub "{names[row - len(own)]}"'

    return Table(nodes.place, columns, len(own) + len(names), locate)


def _refuse_hubs_without_edges(edges: Table, hubs: Table) -> None:
    """Where the edges name the nodes, a misspelt hub would leave the real one a source and a target."""
    ends = [*edges.text("source").values, *edges.text("target").values]
    spell = folded if edges.from_sheet else str
    known = set(map(spell, ends))
    names = node_names(hubs, "hub")
    is_unknown = np.array([spell(name) not in known for name in names])
    hubs.refuse(is_unknown, lambda row: f"no edge of {edges.place} has this hub: {unknown('node', names[row], ends)}")


def _node_table(edges: Table, table: Table | None, hubs: Table | None, role: str) -> Table:
    for column in REPEATED[role]:
        if table is not None and column in edges:
            raise InputError(f"{edges.place}: has a {column} column, but {table.place} lists the {role}s. Keep one.")
    if hubs is None:
        return table or implied_nodes(edges, role)
    if table is None:
        codes, values = _named(edges, role)
        spell = folded if edges.from_sheet else str
        hub_names = set(map(spell, node_names(hubs, "hub")))
        _refuse_hubs_without_edges(edges, hubs)
        at_hub = np.array([spell(value) in hub_names for value in values])[codes]
        for column in REPEATED[role]:
            edges.refuse(at_hub & ~np.isnan(edges.numbers(column)), f"a hub's {column} belongs in {hubs.place}.")
        table = implied_nodes(edges.only(~at_hub), role)
    return _with_hubs(table, hubs, role)


def _side(routes: Table, table: Table, role: str, minimize: bool) -> Side:
    names = node_names(table, role)
    key = {"source": "source_cost", "target": "cost"}[role] if minimize else f"{role}_utility"
    utility = np.nan_to_num(routes.numbers(key, signed=True), copy=key in routes)
    if minimize and key in routes:
        utility = 0.0 - utility
    curves = _shapes(routes, role, utility, minimize)
    side = Side(names, *bounds_of(table), look_up(routes, role, names), utility, *curves, **_privacy(table))
    return side.with_curves(node_curves(table)) if table.columns.keys() & CURVE_COLUMNS else side


def _edge_bounds(routes: Table) -> tuple[Floats | None, Floats | None]:
    """The minimums and the capacities, or None where no edge has one."""
    capacity = np.fmin(routes.numbers("capacity"), np.inf) if "capacity" in routes else None
    floor = np.nan_to_num(routes.numbers("min")) if "min" in routes else None
    if floor is not None and capacity is not None:
        routes.refuse(floor > capacity, lambda row: f"min {floor[row]:g} is above capacity {capacity[row]:g}.")
    return (
        floor if floor is not None and floor.any() else None,
        capacity if capacity is not None and np.isfinite(capacity).any() else None,
    )


def _shortage_costs(table: Table, rows: slice) -> Floats:
    cost = table.numbers("shortage_cost")
    has_no_need = np.isnan(table.numbers("min")) & np.isnan(table.numbers("demand"))
    table.refuse((has_no_need & ~np.isnan(cost))[rows], "shortage_cost has no effect without a min or a demand.")
    return cost


def _with_other_attackers(game: Game, targets: Table, routes: Table) -> Game:
    total = targets.numbers("attack_total")
    has_total = ~np.isnan(total)
    has_budget = ~np.isnan(targets.numbers("attack_budget")) | ~np.isnan(targets.numbers("detection"))
    targets.refuse(has_total & has_budget, "attack_total stands in place of attack_budget or detection. Give one.")
    budget = np.where(has_budget | has_total, game.budget, np.nan)
    return game.with_stated_attack(budget, np.nan_to_num(total), np.fmin(routes.numbers("attack_limit"), np.inf))


def build_game(edges: Table, sources: Table | None, targets: Table | None, hubs: Table | None = None) -> Game:
    """A side with no table is made from the names in `edges`. With hubs, a side's table may have no rows."""
    if edges.length > MOST_EDGES:
        raise InputError(f"{edges.place}: {edges.length:,} edges are past the limit of {MOST_EDGES:,}.")
    hubs = hubs if hubs and hubs.length else None
    has_curves = any(table.columns.keys() & CURVE_COLUMNS for table in (sources, targets, hubs) if table)
    routes, minimize = _routes(edges, has_curves)
    sources = _node_table(edges, sources, hubs, "source")
    senders = _side(routes, sources, "source", minimize)
    targets = _node_table(edges, targets, hubs, "target")
    receivers = _side(routes, targets, "target", minimize)
    refuse_duplicates(routes, senders.node, receivers.node, senders.names, receivers.names)
    if hubs:
        hub = senders.node - (len(senders.names) - hubs.length)
        is_loop = (hub >= 0) & (hub == receivers.node - (len(receivers.names) - hubs.length))
        routes.refuse(is_loop, "an edge cannot lead from a hub to itself.")
    floor, capacity = _edge_bounds(routes)
    budget, stealth = read_threat(targets)
    owners = (
        Owners(sources.names("owner"), targets.names("owner")) if "owner" in sources or "owner" in targets else None
    )
    game = Game(
        senders,
        receivers,
        budget,
        stealth=stealth,
        capacity=capacity,
        minimize=minimize,
        floor=floor,
        hubs=_hub_numbers(hubs) if hubs else None,
        owners=owners if owners and any(owners.sources + owners.targets) else None,
    )
    if "attack_total" in targets or "attack_limit" in routes:
        game = _with_other_attackers(game, targets, routes)
    return game.with_shortage_costs(_shortage_costs(targets, slice(game.hubs_in(receivers).start)))

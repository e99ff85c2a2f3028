"""Tables of nodes: one side's, the hubs', or all the nodes of a network."""

from itertools import islice
from math import inf

import numpy as np

from rot_net.files.tables.build import look_up, node_names
from rot_net.files.tables.cells import folded, is_blank, is_number
from rot_net.files.tables.flows import FlowNetwork, FlowNode, repeats
from rot_net.files.tables.headers import (
    HUB_WORDS,
    NODE_WORDS,
    SOURCE_WORDS,
    STRICT_NODE_WORDS,
    TARGET_WORDS,
    TYPE_WORDS,
    header_word,
    node_type,
)
from rot_net.files.tables.lists import Inferring, column_flag, find_list, missing_header
from rot_net.files.tables.sheets import Sheet
from rot_net.files.tables.table import SOURCE_KEYS, TARGET_KEYS, TEXT_KEYS, Coded, Table
from rot_net.files.text import Reading
from rot_net.jit import Floats, Mask
from rot_net.model.errors import InputError, listing, pasteable, unknown
from rot_net.model.game import Game

# The headers of a table of nodes, and what a column of numbers with no header is.
_WORDS = {
    "source": (SOURCE_WORDS, "supply"),
    "target": (TARGET_WORDS, "demand"),
    "hub": (HUB_WORDS, "max"),
    "node": (NODE_WORDS, "amount"),
}
_AMOUNTS = ("supply", "demand", "amount")
_OTHER_COLUMNS = [key for key in TARGET_KEYS if key not in ("name", "owner", "min", "max", *_AMOUNTS)]


def _with_header(sheet: Sheet, words: dict[str, str], key: str) -> Sheet:
    """A list, from names along a row or from rows with no header. pandas heads a series that has no name with a 0."""
    rows = [[cell for cell in cells if not is_blank(cell)] for _, cells in islice(sheet.rows(), 3)]
    if len(rows) == 2 and len(rows[1]) > 2 and all(map(is_number, rows[1][1:])):
        names, amounts = (cells[-len(rows[1]) + (not is_number(rows[1][0])) :] for cells in rows)
        if len(names) == len(amounts) and words.get(header_word(names[-1])) is None:
            return Sheet(sheet.place, list(enumerate([("name", key), *zip(names, amounts, strict=True)])))
    is_series = rows[0] in (["0"], [0])
    if is_series or (len(rows[0]) == 2 and is_number(rows[0][1])):
        filled = [(at, [cell for cell in cells if not is_blank(cell)]) for at, cells in sheet.rows()]
        return Sheet(sheet.place, [(0, ("name", key)), *filled[is_series:]])
    return sheet


def _names_alone(sheet: Sheet) -> Table | None:
    """Under a header or not."""
    rows = [(at, [cell for cell in cells if not is_blank(cell)]) for at, cells in sheet.rows()]
    if any(len(cells) != 1 for _, cells in rows):
        return None
    rows = rows[HUB_WORDS.get(header_word(rows[0][1][0])) == "name" :]
    names = [name for _, (name,) in rows]
    return Table(sheet.place, {"name": names}, len(names), lambda row: f"row {rows[row][0]}", from_sheet=True)


def _summed(table: Table) -> Table:
    """A row for each node. Its amounts are added up, and its other columns must agree."""
    spellings = [folded(name) for name in table.names("name")]
    numbers = {spelling: number for number, spelling in enumerate(dict.fromkeys(spellings))}
    node = np.array([numbers[spelling] for spelling in spellings], np.int64)
    firsts = np.flatnonzero(~repeats(node))
    columns = {}
    for key in table.columns.keys() - {"name"}:
        cells = np.array(table.names(key)) if key in TEXT_KEYS else table.numbers(key, signed=True)
        if key in _AMOUNTS:
            is_given = np.bincount(node, ~np.isnan(cells)) > 0
            columns[key] = np.where(is_given, np.bincount(node, np.where(np.isnan(cells), 0.0, cells)), np.nan)
        else:
            differs = cells.astype(str) != cells.astype(str)[firsts][node]
            table.refuse(differs, f"--sum adds up supplies and demands, but this node's rows differ in their {key}.")
    table.notes.append(f"{table.length:,} rows of {table.place} added up to {len(firsts):,} nodes")
    return table.take(firsts).with_columns(**columns)


def _types_in(table: Table) -> set[str | None]:
    return set(map(node_type, table.text("type").values))


def lists_all_nodes(table: Table) -> bool:
    """Whether its types, or else its amounts, show that some of its nodes supply and others receive."""
    signs = [np.sign(table.numbers(key, signed=True)) for key in _AMOUNTS]
    return _types_in(table) >= {"supply", "demand"} or any((one > 0).any() and (one < 0).any() for one in signs)


def read_nodes(sheet: Sheet, role: str, reading: Reading, strict: bool) -> Table:
    """`role` is "source", "target", "hub", or "node" for all of them."""
    words, key = _WORDS[role]
    words = words | (STRICT_NODE_WORDS if strict else TYPE_WORDS)
    if role == "hub" and (names := _names_alone(sheet)):
        return names
    sheet = sheet if strict else _with_header(sheet, words, key)
    table = find_list(sheet, words, ("name",), reading, strict, Inferring([key], names=not strict))
    if table is None or (not strict and len(table.columns.keys() - {"type"}) < 2 and role != "hub"):
        raise missing_header(sheet, f"a name and its {key} (or min and max)")
    if reading.sum and table.length:
        table = _summed(table)
    if role == "node":
        return table
    if not strict and lists_all_nodes(table):
        raise InputError(
            f"{sheet.place}: it lists nodes that supply and nodes that receive, so it is no table of {role}s. "
            f"In place of --{role}s, give {pasteable('--nodes', sheet.place)}."
        )
    if "type" in table:
        table.notes.append(f'ignored "{table.headers["type"]}"')
    other = "demand" if role == "source" else "supply"
    if not strict and role != "hub" and header_word(table.headers.get(other)) == other and key not in table:
        reading.note(f'{sheet.place} is read as the {role}s, but its header says "{other}". Are two files swapped?')
    return table


class _AllNodes:
    """One table of all the nodes, with what the arcs show of each."""

    def __init__(self, table: Table, arcs: Table) -> None:
        self.table = table
        self.names = node_names(table, "node")
        self.ends = [look_up(arcs, role, self.names, "node") for role in ("source", "target")]
        self.sends, self.receives = (np.bincount(end, minlength=table.length) > 0 for end in self.ends)
        self._has_costs = "cost" in arcs

    def _ask(self, rows: Mask, doubt: str, key: str, *more: str) -> None:
        """The column `key` could have either of these meanings."""
        flags = [column_flag(meaning, self.table.headers[key]) for meaning in ("supply", "demand", *more)]
        self.table.refuse(rows, f"{doubt}. Say which with {' or '.join(flags)}.")

    def _sign_by_arcs(self, amount: Floats) -> int:
        """1 if the nodes with positive amounts supply, −1 if they receive, or 0 if the arcs do not prove it."""
        direction = self.sends.astype(np.int64) - self.receives
        votes = set((np.sign(amount) * direction).tolist()) - {0}
        return int(votes.pop()) if len(votes) == 1 else 0

    def _net_supply(self, key: str, is_users_word: bool) -> Floats:
        """From one column, with no types."""
        amount = np.nan_to_num(self.table.numbers(key, signed=True), posinf=inf)
        by_header = {"supply": 1, "demand": -1}.get(key, 0)
        if not (amount < 0).any():
            sign = by_header or self.sends.astype(np.int64) - self.receives
            doubt = "this node's arcs do not show whether its amount is a supply or a demand"
            self.table.refuse((amount != 0) & (sign == 0), f'{doubt}. Add a column "type", or give amounts a sign.')
            return np.where(sign < 0, -amount, amount)
        by_arcs = self._sign_by_arcs(amount)
        if not is_users_word and (by_header * by_arcs < 0 or not (by_header or by_arcs)):
            cause = "the header and the arcs disagree on" if by_header else "neither the header nor the arcs show"
            self._ask(amount != 0, f"{cause} whether a positive amount is a supply or a demand", key)
        sign = by_header or by_arcs
        self.table.notes.append(f"a positive amount is a {'supply' if sign > 0 else 'demand'}")
        return sign * amount

    def _types(self) -> np.ndarray:
        table = self.table
        codes, values = table.text("type")
        types = np.array([node_type(value) or "" for value in values])[codes]
        # Any other word says no more than the arcs do, and nor does "warehouse" at the start or the end of a route.
        by_arcs = np.select([self.sends & ~self.receives, self.receives & ~self.sends], ["supply", "demand"], "hub")
        return np.where(types == "", by_arcs, types)

    def _by_types(self, key: str) -> dict[str, Floats]:
        """The types say what the one column is for a supplier and for a receiver, and its header for the others."""
        table = self.table
        types = self._types()
        amount = table.numbers(key, signed=True)
        most = table.numbers("max")
        has_only_a_max = (types == "supply") & np.isnan(amount)  # as a plant's capacity is its supply
        amount = np.where(has_only_a_max, most, amount)
        for name in ("supply", "demand"):
            own = types == name
            table.refuse(own & np.isnan(amount), f"the {name} is missing. For no limit, write Inf.")
            if (amount[own] > 0).any():
                table.refuse(own & (amount < 0), f"this {name} is negative, and others are positive.")
        of_hubs = np.where(types == "hub", amount, np.nan)
        if key == "amount":
            doubt = "this node passes goods on, so its amount could be a supply, a demand or the most that may pass"
            self._ask(np.nan_to_num(of_hubs) != 0, doubt, key, "max")
        columns = {name: np.where(types == name, np.abs(amount), np.nan) for name in ("supply", "demand")}
        columns["max"] = of_hubs if key == "max" else np.where(has_only_a_max, np.nan, most)
        if key in ("supply", "demand"):
            other = "demand" if key == "supply" else "supply"
            columns[key] = np.where(of_hubs > 0, of_hubs, columns[key])
            columns[other] = np.where(of_hubs < 0, -of_hubs, columns[other])
        return columns

    def _amounts(self, reading: Reading) -> dict[str, Floats]:
        """The supplies, the demands and the maximums."""
        table = self.table
        keys = [key for key in _AMOUNTS if key in table]
        columns = {"max": table.numbers("max")}
        if "amount" in keys and len(keys) > 1:
            dismiss = pasteable("--ignore-column", table.headers["amount"])
            raise InputError(f"{table.place}: it has both an amount and a {keys[0]}. Keep one, as with {dismiss}.")
        has_types = _types_in(table) != {None}
        if has_types and (len(keys) == 1 or (not keys and "max" in table and self._has_costs)):
            return self._by_types(keys[0] if keys else "max")
        if len(keys) != 1:
            return columns | {key: table.numbers(key) for key in ("supply", "demand")}
        net = self._net_supply(keys[0], keys[0] in map(header_word, reading.columns))
        is_given = ~np.isnan(table.numbers(keys[0], signed=True))
        has_both_signs = bool((net > 0).any() and (net < 0).any())
        for key, sign in (("supply", 1), ("demand", -1)):
            columns[key] = np.where(is_given & (has_both_signs or key == keys[0]), np.maximum(sign * net, 0), np.nan)
            columns[key] = np.where(sign * net > 0, sign * net, columns[key])
        return columns

    def flow_nodes(self, reading: Reading) -> list[FlowNode]:
        """A min and a max bound what a source ships, and what any other node takes in."""
        table = self.table
        amounts = self._amounts(reading)
        low = np.nan_to_num(table.numbers("min"))
        high = np.fmin(amounts["max"], inf)
        is_source = self.sends & ~self.receives
        is_target = self.receives & ~self.sends
        # A blank is 0, unless the node has a min or a max in its place, or no node has such an amount.
        is_bounded = (low > 0) | ~np.isnan(amounts["max"])
        is_open = {key: np.isnan(amounts[key]) & (is_bounded | np.isnan(amounts[key]).all()) for key in _AMOUNTS[:2]}
        supply = np.where(is_source & is_open["supply"], inf, np.fmax(amounts["supply"], 0.0))
        demand = np.where(is_target & is_open["demand"], inf, np.fmax(amounts["demand"], 0.0))
        least = -demand
        most = supply - np.where(np.isinf(demand), 0.0, demand)
        is_source &= most >= 0
        is_target &= most <= 0
        least = np.select([is_source, is_target], [np.maximum(least, low), np.maximum(least, -high)], least)
        most = np.select([is_source, is_target], [np.minimum(most, high), np.minimum(most, -low)], most)
        table.refuse(least > most, "this node's amount, min and max contradict each other.")
        low[is_source | is_target] = 0.0
        high[is_source | is_target] = inf
        others = self._other_columns()
        return [
            FlowNode(name, table.locate(row), least[row], most[row], (low[row], high[row]), others[row])
            for row, name in enumerate(self.names)
        ]

    def _other_columns(self) -> list[dict[str, float]]:
        table = self.table
        rows: list[dict[str, float]] = [{} for _ in self.names]
        for key in filter(table.__contains__, _OTHER_COLUMNS):
            numbers = np.nan_to_num(table.numbers(key))
            if key not in SOURCE_KEYS:
                table.refuse((numbers > 0) & ~self.receives, f"nothing is shipped to this node, so it has no {key}.")
            is_given = ~np.isnan(table.numbers(key)) & self.receives if key == "shortage_cost" else numbers
            for row in np.flatnonzero(is_given).tolist():
                rows[row][key] = float(numbers[row])
        return rows


def _with_unlisted_hubs(nodes: Table, arcs: Table) -> Table:
    """A table may leave out the nodes that only pass goods on. One that it lists, with no arc, may be misspelt."""
    listed = {folded(name): name for name in nodes.names("name")}
    tails, heads = ({folded(name): name for name in arcs.names(role)} for role in ("source", "target"))
    names = [name for spelling, name in tails.items() if spelling in heads and spelling not in listed]
    if not names:
        return nodes
    is_unused = np.array([folded(name) not in tails and folded(name) not in heads for name in nodes.names("name")])
    nodes.refuse(is_unused, lambda row: f"no arc has this node: {unknown('node', nodes.names('name')[row], names)}")
    nodes.notes.append(f"{listing(names, most=3)} not among the nodes, and taken to pass goods on")
    return nodes.followed_by(Table(nodes.place, {"name": names}, len(names), lambda row: f'the node "{names[row]}"'))


def network_game(nodes: Table, arcs: Table, reading: Reading) -> Game:
    """From one table of all the nodes. A supply is the most that a node gives, and a demand is exact."""
    network = _AllNodes(_with_unlisted_hubs(nodes, arcs), arcs)
    tails, heads = (Coded(end, network.names) for end in network.ends)
    return FlowNetwork(network.flow_nodes(reading), arcs.with_columns(source=tails, target=heads), nodes.place).game()

"""Writes CSV files, and a game as a topology that reads back the same."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import orjson
import tomli_w

from rot_net.files.formats.topology import FORMAT, Topology
from rot_net.files.tables.table import Coded
from rot_net.files.text import as_text, replacing, write_file
from rot_net.jit import Floats
from rot_net.model import shapes
from rot_net.model.game import Game, Hubs, Side
from rot_net.network.scenario import UPDATE, is_update

MOST_ROWS_INLINE = 2000
_ROWS_AT_ONCE = 200_000

Columns = Mapping[str, Coded | Floats]  # NaN is a blank cell


def _length(columns: Columns) -> int:
    first = next(iter(columns.values()))
    return len(first.codes if isinstance(first, Coded) else first)


def csv_pieces(columns: Columns) -> Iterator[bytes]:
    texts = {
        key: np.array([as_text(v) for v in column.values], object)
        for key, column in columns.items()
        if isinstance(column, Coded)
    }

    def cells(key: str, rows: slice) -> Sequence[str]:
        column = columns[key]
        if isinstance(column, Coded):
            return texts[key][column.codes[rows]].tolist()  # type: ignore[no-any-return]
        numbers = orjson.dumps(np.ascontiguousarray(column[rows]), option=orjson.OPT_SERIALIZE_NUMPY)
        return numbers[1:-1].decode().replace("null", "").split(",")

    yield (",".join(columns) + "\n").encode()
    for first in range(0, _length(columns), _ROWS_AT_ONCE):
        rows = zip(*(cells(key, slice(first, first + _ROWS_AT_ONCE)) for key in columns), strict=True)
        yield ("\n".join(map(",".join, rows)) + "\n").encode()


def _sparse(columns: Columns) -> Columns:
    return {key: column for key, column in columns.items() if isinstance(column, Coded) or not np.isnan(column).all()}


def _positive(column: Floats) -> Floats:
    return np.where(column > 0, column, np.nan)


def _other_columns(side: Side, game: Game | None) -> dict[str, Floats]:
    """All but the names and bounds. `game` is given for the side that receives."""
    optional = {
        "privacy": side.privacy,
        "sensitivity": side.sensitivity,
    }
    if game:
        optional["attack_budget"], optional["attack_total"], _ = game.stated_attack()
    if game and game.stealth:
        derived = game.stealth.detection > 0
        optional |= {key: column * derived for key, column in game.stealth._asdict().items()}
        optional["attack_budget"] = game.stated_attack()[0] * ~derived
    if curves := side.node_curves:
        optional |= curves._asdict()
    return {key: np.where(one != 0, one, np.nan) for key, one in optional.items() if one is not None}


def _names(game: Game, side: Side, rows: slice) -> Columns:
    texts = {"name": side.names[rows]}
    if game.owners:
        texts["owner"] = (game.owners.targets if side is game.targets else game.owners.sources)[rows]
    return {key: Coded(np.arange(len(names), dtype=np.int32), names) for key, names in texts.items()}


def _node_columns(game: Game, side: Side) -> Columns:
    receives = side is game.targets
    fixed = (side.low == side.high) & receives
    columns = {
        "min": np.where(fixed, np.nan, _positive(side.low)),
        "max": np.where(np.isfinite(side.high) & ~fixed, side.high, np.nan),
        "demand": np.where(fixed, side.low, np.nan),
    } | _other_columns(side, game if receives else None)
    count = game.hubs_in(side).start
    return _sparse({**_names(game, side, slice(count)), **{key: column[:count] for key, column in columns.items()}})


def _hub_columns(game: Game, hubs: Hubs) -> Columns:
    rows = game.hubs_in(game.targets)
    columns = {
        "min": _positive(hubs.low),
        "max": np.where(np.isfinite(hubs.high), hubs.high, np.nan),
        "supply": _positive(hubs.supply),
        "demand": _positive(hubs.demand),
    } | {key: column[rows] for key, column in _other_columns(game.targets, game).items()}
    return _sparse({**_names(game, game.targets, rows), **columns})


def _edge_columns(game: Game) -> Columns:
    sides = {"source": game.sources, "target": game.targets}
    columns: dict[str, Coded | Floats] = {role: Coded(side.node, side.names) for role, side in sides.items()}
    if game.minimize:
        columns["cost"] = 0.0 - game.targets.utility
        if game.sources.utility.any():
            columns["source_cost"] = 0.0 - game.sources.utility
    else:
        columns |= {"target_utility": game.targets.utility, "source_utility": game.sources.utility}
    for role, side in sides.items():
        if side.shape is not None and side.threshold is not None:
            columns[f"{role}_shape"] = Coded(side.shape.astype(np.int32), list(shapes.NAMES))
            columns[f"{role}_threshold"] = np.where(np.isin(side.shape, shapes.WITH_THRESHOLD), side.threshold, np.nan)
    if game.capacity is not None:
        columns["capacity"] = np.where(np.isfinite(game.capacity), game.capacity, np.nan)
    if game.floor is not None:
        columns["min"] = _positive(game.floor)
    limit = game.stated_attack()[2]
    columns["attack_limit"] = np.where(np.isfinite(limit), limit, np.nan)
    return _sparse(columns)


def tables_of(given: Game) -> dict[str, Columns]:
    """Those of its topology."""
    game, shortage_cost = given.as_stated()
    hubs = game.hubs_in(game.targets)
    tables = {
        "sources": _node_columns(game, game.sources),
        "targets": _sparse({**_node_columns(game, game.targets), "shortage_cost": shortage_cost[: hubs.start]}),
    }
    if game.hubs:
        tables["hubs"] = _sparse({**_hub_columns(game, game.hubs), "shortage_cost": shortage_cost[hubs]})
    return tables | {"edges": _edge_columns(game)}


def rows_of(columns: Columns) -> list[dict[str, Any]]:
    """A blank cell is left out."""
    cells: list[list[Any]] = [
        [column.values[code] for code in column.codes] if isinstance(column, Coded) else column.tolist()
        for column in columns.values()
    ]
    rows = (zip(columns, row, strict=True) for row in zip(*cells, strict=True))
    return [{key: value for key, value in row if value == value and value != ""} for row in rows]


def _toml_value(value: str | float) -> str:
    if isinstance(value, str):
        return tomli_w.dumps({"v": value})[4:-1]
    return str(int(value)) if value.is_integer() and abs(value) < 1e15 else repr(value)


def inline(rows: list[dict[str, Any]]) -> str:
    lines = (", ".join(f"{key} = {_toml_value(value)}" for key, value in row.items()) for row in rows)
    return "[\n" + "".join(f"  {{ {line} }},\n" for line in lines) + "]"


def write_topology(path: Path, topology: Topology) -> list[Path]:
    """Large tables go into CSV files beside it, and so does the problem of each update. Returns every file written."""
    network = topology.network
    written = []
    if topology.scenario.updates:
        events = [event for event in network.get("events", ()) if not is_update(event)]
        for number, update in enumerate(topology.scenario.updates, 1):
            later = path.with_name(f"{path.stem}-update-{number}.toml")
            written += _write_game(later, update.game, {})
            events.append({"at": f"{update.at!r}s", "action": UPDATE, "topology": later.name})
        network = network | {"events": events}
    return [*_write_game(path, topology.game, network), *written]


def _write_game(path: Path, game: Game, network: Mapping[str, Any]) -> list[Path]:
    game = game if game.free is None else game.on(~game.free)
    tables = tables_of(game)
    apart = {key: path.with_name(f"{path.stem}-{key}.csv") for key in tables if _length(tables[key]) > MOST_ROWS_INLINE}
    lines = [f"format = {FORMAT}", f"attack_cost = {_toml_value(game.attack_cost)}"]
    lines += ["attack_thresholds = true"] if game.attack_thresholds else []
    lines += ["whole = true"] if game.whole else []
    lines += [f"constant = {_toml_value(float(game.constant))}"] if game.constant else []
    for key, columns in tables.items():
        if key in apart:
            with replacing(apart[key]) as table:
                table.writelines(csv_pieces(columns))
        lines.append(f"{key} = {_toml_value(apart[key].name) if key in apart else inline(rows_of(columns))}")
    sections = {"network": network, "models": [model.document() for model in game.models]}
    lines += ["\n" + tomli_w.dumps({key: section}).rstrip("\n") for key, section in sections.items() if section]
    write_file(path, "\n".join(lines) + "\n")
    return [path, *apart.values()]

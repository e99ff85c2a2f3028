"""result.json, plan.csv and traces. docs/results.md describes the formats."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import orjson
from msgspec import Meta, Struct, ValidationError, convert

from rot_net.audit.iterates import Iterates
from rot_net.audit.records import LoggedRow
from rot_net.audit.result import LAST_COLUMNS, LAST_FIGURES, Outcome, Row, Status, edge_rows
from rot_net.audit.shadow_prices import Prices, Pricing
from rot_net.files.formats.writer import csv_pieces
from rot_net.files.tables.spreadsheet import amounts_on_edges
from rot_net.files.tables.table import Coded, Table
from rot_net.files.text import check_format, read_bytes, replacing, write_file
from rot_net.model.errors import InputError
from rot_net.model.game import Layout

FORMAT = 1
TRACE_FORMAT = 1
_MOST_BYTES = 16 << 30
_FIGURES = ("value", "bound", "gap", "violation", "under_attack", "without_attack", "rounds", "seconds")
_DETAILS = ("messages", "options", "attacked", "lost", "shortfall", "history", "services", "links", "events")
# A result may lack these.
_LATER = (
    "lost_links",
    "stood_in",
    "accused",
    "evidence",
    "notes",
    "privacy",
    "detection",
    "rounding",
    "version",
    "phases",
)


def to_json(outcome: Outcome) -> bytes:
    layout = outcome.layout
    document: Row = {"format": FORMAT, "status": outcome.status.value}
    document |= {"reason": outcome.reason} if outcome.reason else {}
    document |= {key: getattr(outcome, key) for key in _FIGURES}
    document |= {
        "objective": "minimize" if layout.minimize else "maximize",
        "plan": edge_rows(layout, amount=outcome.amounts),
        "attack": outcome.attack_rows,
    }
    document |= {key: getattr(outcome, key) for key in (*_DETAILS, *_LATER)}
    edges = {"source": layout.source, "target": layout.target, "price": outcome.edge_prices}
    if prices := outcome.pricing.found:
        document |= {"shadow_prices": prices.shadow_prices, "not_unique": prices.not_unique, "binds": prices.binds}
        edges["reduced_cost"] = prices.reduced_costs
    if layout.hubs:
        document |= {"hubs": layout.hub_names, "hub_prices": outcome.hub_prices}
    if outcome.variables:
        document["variables"] = outcome.variables
    if outcome.last_fields:
        document["last"] = outcome.last_fields
    if outcome.iterates:
        document["iterates"] = vars(outcome.iterates)
    document |= {"sources": layout.sources, "targets": layout.targets, "edges": edges}
    return orjson.dumps(document, option=orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_APPEND_NEWLINE)


def plan_csv(outcome: Outcome) -> Iterator[bytes]:
    layout = outcome.layout
    used = np.flatnonzero(outcome.amounts)
    names = {"source": Coded(layout.source[used], layout.sources), "target": Coded(layout.target[used], layout.targets)}
    return csv_pieces({**names, "amount": outcome.amounts[used]})


def write_result(folder: Path, outcome: Outcome) -> None:
    with replacing(folder / "plan.csv") as file:
        file.writelines(plan_csv(outcome))
    write_file(folder / "result.json", to_json(outcome))


def _last_fields(last: Row, edges: int) -> Row:
    columns = {key: np.array(last[key], np.float64).reshape(edges) for key in LAST_COLUMNS}
    return {key: last[key] for key in LAST_FIGURES} | columns


def _iterates(written: Row, edges: int) -> Iterates:
    amounts, prices = (np.array(written[key], np.float64).reshape(-1, edges) for key in ("amounts", "prices"))
    return Iterates(amounts, prices, [LoggedRow.of(row) for row in written["logged"]])


class _Bounds(Struct):
    node: str
    min: float
    max: float | None


class _Phase(Struct):
    """What `verify` reads of a phase, to know which problem it is."""

    text: str
    updates_made: Annotated[int, Meta(ge=0)]
    bounds: list[_Bounds]


def _check_phases(document: Row) -> None:
    phases = convert(document.get("phases", []), list[_Phase])
    if not 1 <= convert(document.get("version", 1), int) <= max(len(phases), 1):
        raise ValueError("its version is not that of one of its phases")


def _outcome(document: Row, place: str) -> Outcome:
    edges = document["edges"]
    source, target = (np.array(edges[key], np.int32) for key in ("source", "target"))
    minimize = document["objective"] == "minimize"
    layout = Layout(document["sources"], document["targets"], source, target, minimize, len(document.get("hubs", ())))
    prices = np.array(edges["price"], np.float64)
    for ends, names in ((source, layout.sources), (target, layout.targets)):
        if ends.shape != prices.shape or ((ends < 0) | (ends >= len(names))).any():
            raise ValueError("its edges do not match its nodes")

    def column(table: str, key: str) -> Any:
        rows = document[table]
        columns = {
            end: Coded(np.arange(len(rows), dtype=np.int32), [row[end] for row in rows]) for end in ("source", "target")
        }
        found = Table(
            f"{place}, {table}",
            {**columns, key: [row.get(key, 0.0) for row in rows]},
            len(rows),
            lambda row: f"entry {row + 1}",
        )
        return amounts_on_edges(found, layout, key, signed=True)

    known = None
    if "shadow_prices" in document:
        reduced = np.array(edges["reduced_cost"], np.float64).reshape(prices.shape)
        known = Prices(document["shadow_prices"], document["not_unique"], document["binds"], reduced)
    for key in _FIGURES:
        if document[key] is not None and not isinstance(document[key], int | float):
            raise ValueError(f"its {key} is not a number")
    if not isinstance(document["options"].get("tol", 0.0), int | float):
        raise ValueError("its tolerance is not a number")
    _check_phases(document)
    return Outcome(
        Status(document["status"]),
        document.get("reason"),
        layout,
        column("plan", "amount"),
        prices,
        column("attack", "shift"),
        column("attack", "threshold_shift"),
        **{key: document[key] for key in (*_FIGURES, *_DETAILS)},
        **{key: document[key] for key in _LATER if key in document},
        variables=dict(document.get("variables", {})),
        pricing=Pricing(known),
        last_fields=_last_fields(document["last"], len(prices)) if "last" in document else None,
        iterates=_iterates(document["iterates"], len(prices)) if "iterates" in document else None,
        hub_prices={name: float(price) for name, price in document.get("hub_prices", {}).items()},
    )


def read_result(path: Path) -> Outcome:
    """From result.json, or the folder that holds it."""
    path = path / "result.json" if path.is_dir() else path
    data = read_bytes(path, _MOST_BYTES)
    try:
        document = orjson.loads(data.removeprefix(b"\xef\xbb\xbf"))
        check_format(document, path, FORMAT)
        return _outcome(document, str(path))
    except InputError:
        raise
    except (ValidationError, ValueError, KeyError, TypeError, AttributeError, OverflowError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"{path}: this is not a whole rot-net result: {cause}.") from error


@contextmanager
def tracing(path: Path) -> Iterator[Callable[[Row], None]]:
    """Yields the function that writes one record."""
    with replacing(path) as file:

        def write(record: Row) -> None:
            file.write(orjson.dumps(record, option=orjson.OPT_APPEND_NEWLINE))

        write({"format": TRACE_FORMAT, "kind": "trace"})
        yield write


def is_trace(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            header = orjson.loads(file.readline(1000))
    except (OSError, ValueError):
        return False
    return isinstance(header, dict) and header.get("kind") == "trace"


def read_trace(path: Path) -> Iterator[Row]:
    try:
        with path.open("rb") as file:
            header = orjson.loads(file.readline())
            if not isinstance(header, dict) or header.get("kind") != "trace":
                raise ValueError("its first line is not a trace's")
            check_format(header, path, TRACE_FORMAT)
            yield from (orjson.loads(line) for line in file if line.strip())
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path}: cannot read this as a trace: {getattr(error, 'strerror', None) or error}."
        ) from error

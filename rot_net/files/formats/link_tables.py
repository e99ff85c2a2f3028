"""The tables that a [network] section may name: round trips between regions, and recorded links."""

import re
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from rot_net.files.tables.cells import folded, is_blank, is_no_route, is_number, name_of, spelled
from rot_net.files.tables.headers import HEADER_WITHIN
from rot_net.files.tables.sheets import open_sheet
from rot_net.files.text import Reading
from rot_net.model.errors import InputError, unknown
from rot_net.network.faults import TRACED, read_changes

MOST_TRACE_ROWS = 200_000


def _with_unit(cell: Any, unit: str, reading: Reading) -> str:
    """A bare number gets the unit."""
    if not is_number(cell):
        return re.sub(r"(?<=\d),(?=\d{1,2}\D)", ".", str(cell))
    number = spelled(str(cell), reading.decimal or "point")
    return f"{spelled(str(cell), 'comma') if number is None else number:.15g}{unit}"


def read_round_trips(path: Path, reading: Reading) -> dict[str, dict[str, str]]:
    """A labelled matrix. A number with no unit is in milliseconds."""
    (_, header), *rows = [row for row in open_sheet(path, reading).rows() if len(row[1]) > 1] or [(0, [])]
    return {
        name_of(cells[0]): {
            name_of(label): _with_unit(cell, "ms", reading)
            for label, cell in zip(header[1:], cells[1:], strict=False)
            if not is_no_route(cell)
        }
        for _, cells in rows
    }


def _key(header: Any) -> tuple[str, str]:
    """A column's key and its unit."""
    key, *unit = re.findall(r"[^\s_()\[\]]+", folded(name_of(header))) or [""]
    return key, "".join(unit)


def read_link_trace(path: Path, reading: Reading) -> list[dict[str, str]]:
    """A header may give its column's unit, as in "delay (ms)" or "delay_ms"."""
    sheet = open_sheet(path, reading)
    lines = [row for row in sheet.rows() if not name_of(row[1][0]).startswith("#")]
    headed = (at for at, (_, cells) in enumerate(lines[:HEADER_WITHIN]) if any(_key(one)[0] == "time" for one in cells))
    lines = lines[next(headed, 0) :]
    if not 1 < len(lines) <= MOST_TRACE_ROWS + 1:
        raise InputError(f"{path}: a trace has a header, and from 1 to {MOST_TRACE_ROWS:,} rows.")
    (number, header), *rows = lines
    columns = {}
    known = ["time", *TRACED]
    for index, (key, unit) in enumerate(map(_key, header)):
        if key in known and key not in columns:
            columns[key] = index, unit
        elif get_close_matches(key, [*known, "jitter", "latency", "rtt", "bandwidth"], cutoff=0.75):
            raise InputError(f"{path}, row {number}: {unknown('or repeated column', name_of(header[index]), known)}")
        elif key:
            reading.note(f'{path}: ignored the column "{name_of(header[index])}".')
    if "time" not in columns or len(columns) < 2:
        raise InputError(f"{path}, row {number}: a trace needs the column time, and any of delay, loss and rate.")
    if (
        sheet.delimiter == ";"
        and reading.decimal is None
        and any("," in str(cell) for _, cells in rows for cell in cells)
    ):
        reading = Reading(decimal="comma")
    trace = [
        {
            key: _with_unit(cells[at], unit, reading)
            for key, (at, unit) in columns.items()
            if at < len(cells) and not is_blank(cells[at])
        }
        for _, cells in rows
    ]
    try:
        read_changes({"trace": trace}, "")
    except InputError as error:
        place = re.sub(
            r"^trace(?:, entry (\d+))?",
            lambda found: f", row {rows[int(found[1]) - 1][0]}" if found[1] else "",
            str(error),
        )
        raise InputError(f"{path}{place}") from None
    return trace

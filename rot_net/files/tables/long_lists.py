"""Reads a long list in bulk, if it is as plain as programs write them. Anything else takes the slow way."""

import csv
from collections.abc import Mapping
from typing import Any

import numpy as np

from rot_net.files.tables.table import Coded

CHUNK = 4 << 20  # characters


class _Codes(dict[str, int]):
    def __missing__(self, key: str) -> int:
        self[key] = code = len(self)
        return code


def _floats(cells: list[str]) -> Any:
    """Blanks become NaN. Raises ValueError for anything but plain, finite numbers."""
    blanks = cells.count("")
    found = np.fromiter(map(float, [cell or "nan" for cell in cells] if blanks else cells), np.float64, len(cells))
    if np.isfinite(found).sum() != len(cells) - blanks or "_" in "".join(cells):
        raise ValueError("not plain numbers")
    return found


def _cells(chunk: str, delimiter: str, width: int) -> list[str]:
    if '"' in chunk:
        rows = list(csv.reader(chunk.split("\n"), delimiter=delimiter, skipinitialspace=delimiter != "\t", strict=True))
        if {*map(len, rows)} != {width} or len(rows) != chunk.count("\n") + 1:
            raise ValueError("ragged rows")
        return [cell for row in rows for cell in row]
    marks = np.frombuffer((chunk + "\n").encode(), np.uint8)
    marks = marks[(marks == 10) | (marks == ord(delimiter))]
    if len(marks) % width or not (marks.reshape(-1, width) == [*[ord(delimiter)] * (width - 1), 10]).all():
        raise ValueError("ragged rows")
    return chunk.replace("\n", delimiter).split(delimiter)


def plain_columns(
    text: str, first: int, delimiter: str, width: int, kinds: Mapping[int, type]
) -> tuple[int, list[Any]] | None:
    """The number of rows from the character `first` on, and the wanted columns: Coded text, or masked numbers."""
    codes = {at: _Codes() for at, kind in kinds.items() if kind is str}
    pieces: dict[int, list[Any]] = {at: [] for at in kinds}
    last = len(text)
    rows = 0
    while last > first and text[last - 1] in "\r\n":
        last -= 1
    try:
        while first < last:
            end = text.find("\n", first + CHUNK, last)
            end = last if end < 0 else end
            chunk = text[first:end].replace("\r\n", "\n").removesuffix("\r")
            if "\r" in chunk:
                return None
            cells = _cells(chunk, delimiter, width)
            first = end + 1
            rows += len(cells) // width
            for at, found in pieces.items():
                column = cells[at::width]
                found.append(
                    np.fromiter(map(codes[at].__getitem__, column), np.int32, len(column))
                    if at in codes
                    else _floats(column)
                )
        joined = {at: np.concatenate(found) for at, found in pieces.items()}
    except (ValueError, csv.Error):
        return None
    columns = {
        at: Coded(one, list(codes[at])) if at in codes else np.ma.masked_invalid(one) for at, one in joined.items()
    }
    return rows, [columns.get(at) for at in range(width)]

"""A block of cells on a sheet, with the labels and the caption that stand near it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

from rot_net.files.excel.syntax import column_name
from rot_net.files.tables.cells import folded, is_blank, is_no_route, is_number, name_of
from rot_net.files.tables.sheets import Sheet

LABEL_REACH = 12  # rows or columns from a block
CAPTION_REACH = 3
Place = tuple[int, int]  # a row and a column, counted from 1


class Canvas:
    """A sheet's cells by their addresses."""

    def __init__(self, sheet: Sheet) -> None:
        self.sheet = sheet
        self.rows = dict(sheet.rows())

    def at(self, row: int, column: int) -> Any:
        cells = self.rows.get(row, ())
        return cells[column - 1] if 0 < column <= len(cells) else None


def _is_word(cell: Any) -> bool:
    return not is_blank(cell) and not is_number(cell)


@dataclass(frozen=True)
class Block:
    """It can be `flipped`, so that one piece of code serves rows and columns. Its `lines` are then columns."""

    canvas: Canvas
    lines: range
    across: range
    is_flipped: bool = False

    @property
    def flipped(self) -> Self:
        return replace(self, lines=self.across, across=self.lines, is_flipped=not self.is_flipped)

    @property
    def upright(self) -> Self:
        return self.flipped if self.is_flipped else self

    @property
    def size(self) -> int:
        return len(self.lines) * len(self.across)

    @property
    def is_vector(self) -> bool:
        return len(self.lines) == 1 or len(self.across) == 1

    @property
    def lengthwise(self) -> Self:
        """A vector, with a line for each of its cells."""
        return self if len(self.across) == 1 else self.flipped

    def place(self, line: int, across: int) -> Place:
        return (across, line) if self.is_flipped else (line, across)

    def at(self, line: int, across: int) -> Any:
        return self.canvas.at(*self.place(line, across))

    def address(self, line: int, across: int) -> str:
        row, column = self.place(line, across)
        return f"{column_name(column)}{row}"

    def __str__(self) -> str:
        first = self.address(self.lines[0], self.across[0])
        return first if self.size == 1 else f"{first}:{self.address(self.lines[-1], self.across[-1])}"

    def cells(self) -> list[Any]:
        return [self.at(line, across) for line in self.lines for across in self.across]

    def holds(self, canvas: Canvas, place: Place) -> bool:
        upright = self.upright
        return canvas is self.canvas and place[0] in upright.lines and place[1] in upright.across

    def _beside(self, others: Iterable["Block"]) -> Iterator[tuple[int, list[Any]]]:
        """The runs of cells that could label its lines: those before it, nearest first, and then those after."""
        before = range(self.across[0] - 1, max(self.across[0] - 1 - LABEL_REACH, 0), -1)
        for across in (*before, self.across[-1] + 1, self.across[-1] + 2):
            if not any(other.holds(self.canvas, self.place(self.lines[0], across)) for other in others):
                yield across, [self.at(line, across) for line in self.lines]

    def label_line(self, others: Iterable["Block"] = (), numbered: bool = False) -> int | None:
        """Where its lines' labels stand. With `numbered`, whole numbers right beside it will do."""
        numbers = None
        for across, cells in self._beside(list(others)):
            names = [name_of(cell) for cell in cells]
            if not all(names) or len(set(map(folded, names))) < len(names):
                continue
            if (
                not all(map(is_number, cells))
                and not all(map(is_no_route, cells))
                and any(map(_is_word, cells[1:] or cells))
            ):
                return across
            if numbered and across == self.across[0] - 1 and all(map(str.isdigit, names)):
                numbers = across
        return numbers

    def labels(self, others: Iterable["Block"] = (), numbered: bool = False) -> list[str]:
        across = self.label_line(others, numbered)
        return [] if across is None else [name_of(self.at(line, across)) for line in self.lines]

    def captions(self) -> list[str]:
        """For a vector: the words that stand before its first cell, nearest first."""
        first = self.lines[0]
        own = self.across[0]
        near = [(ahead, aside) for ahead in range(1, CAPTION_REACH + 1) for aside in (0, -1, -2)]
        near += [(0, -1), (0, -2)]
        labels = self.label_line()
        places = [(first - ahead, own + aside) for ahead, aside in sorted(near, key=lambda way: way[0] - 1.5 * way[1])]
        places = [(line, across) for line, across in places if line < first or across != labels]
        return [name_of(self.at(*place)) for place in places if _is_word(self.at(*place))]

    def heading(self, line: int) -> str:
        """The nearest word before one of its lines."""
        cells = (self.at(line, self.across[0] - away) for away in range(1, CAPTION_REACH + 1))
        return name_of(next(filter(_is_word, cells), None))

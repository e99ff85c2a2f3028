"""Computes a workbook's cells: as numbers and text, or as linear forms in Solver's variable cells."""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from rot_net.files.excel.book import Book, Formula
from rot_net.files.excel.criteria import Range, is_plain_criterion
from rot_net.files.excel.functions import functions
from rot_net.files.excel.syntax import (
    MOST_NESTING,
    Area,
    FormulaError,
    LimitError,
    Tree,
    column_name,
    parse,
    walk,
    with_parts,
)
from rot_net.files.excel.values import NOT_LINEAR, Cell, Days, Linear, apply, block, is_numeric, number
from rot_net.model.errors import InputError

LONGEST_CHAIN = 1000  # formulas, each of which needs the next
MOST_READS = 5_000_000  # cells, over all formulas
MOST_NAMES = 8  # that stand for each other in turn
LONG_RANGE = 16_000  # rows or columns, past which a range's empty end is not read
AGREEMENT = 1e-7  # the share of its parts' sizes by which a result may differ from the saved one
ERRORS = frozenset({"#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#N/A", "#SPILL!", "#CALC!"})
_WITH_INDEX = ("SUMIF", "SUMIFS", "COUNTIF")  # These find a plain criterion without reading every cell.
_ANYWHERE = ("INDIRECT", "OFFSET")  # These may read any cell.


def _constants(value: Any) -> list[Any]:
    """What a result holds besides its variables, without blanks."""
    return [one.constant if isinstance(one, Linear) else one for one in block(value).flat if one is not None]


class _Read(NamedTuple):
    """A range whose cells have all been computed."""

    values: Range
    depth: int  # of the longest chain of formulas behind it
    varies: bool  # with Solver's variables
    error: str | None


class Calculator:
    def __init__(self, book: Book, variables: Collection[Cell] = ()) -> None:
        self.book = book
        self._has_variables = bool(variables)
        self._functions = functions(book.in_excel)
        self._known: dict[Cell, Any] = {cell: Linear({cell: 1.0}) for cell in variables}
        self._depths: dict[Cell, int] = {}
        self._ranges: dict[Area, _Read] = {}  # Many formulas read the same long range, which is gathered only once.
        self._arrays: dict[Cell, Any] = {}  # the result of each array formula, by its first cell
        self._reads = 0
        self._extents = {title: book.extent(title) for title in book.sheets}
        for title, row, column in variables:  # A variable cell may be blank.
            height, width = self._extents[title]
            self._extents[title] = max(height, row), max(width, column)

    def name_of(self, cell: Cell) -> str:
        sheet, row, column = cell
        address = f"{column_name(column)}{row}"
        return f"{sheet}!{address}" if len(self.book.sheets) > 1 else address

    def tree(self, formula: str, cell: Cell) -> Tree:
        """The formula of this cell, with each defined name replaced by what it stands for there."""
        shift = cell[1] - 1, cell[2] - 1  # A name is saved as it is seen from A1.

        def resolved(tree: Tree, names: int, depth: int) -> Tree:
            self._spend(1)
            if depth > 3 * MOST_NESTING:
                raise LimitError(f"is nested more deeply than the limit of {MOST_NESTING}")
            if tree[0] == "table":
                return "area", self._table_part(tree[1], tree[2], cell)
            if tree[0] == "name" and tree[2].lower() in self.book.tables:
                return "area", self._table_part(tree[2], "", cell)
            if tree[0] != "name":
                return with_parts(tree, lambda part: resolved(part, names, depth + 1))
            if names == MOST_NAMES:
                raise LimitError(f"uses names that are circular, or chained past the limit of {MOST_NAMES}")
            if (meaning := self.book.defined(*tree[1:])) is None:
                raise FormulaError(f'uses the unknown name "{tree[2]}"')
            return resolved(parse(meaning, tree[1], shift), names + 1, depth)

        return resolved(parse(formula, cell[0]), 0, 0)

    def _table_part(self, name: str, specifier: str, cell: Cell) -> Area:
        if name.lower() not in self.book.tables:
            raise FormulaError(f'uses the unknown table "{name}"')
        return self.book.tables[name.lower()].part(specifier, cell[1])

    def shortened(self, tree: Tree, blanks: int = 1) -> Tree:
        """With each long range ended a few `blanks` past the cells in use. Ranges of one length stay of one length."""
        titles = {self._title(node[1]) for node in walk(tree) if node[0] == "area"}
        height, width = (max((self._extents[title][axis] for title in titles), default=0) for axis in (0, 1))

        def end(first: int, last: int, used: int) -> int:
            return min(last, first + used - 1 + blanks) if last - first > LONG_RANGE else last

        def short(node: Tree) -> Tree:
            if node[0] != "area":
                return with_parts(node, short)
            area = node[1]
            bottom = end(area.top, area.bottom, height)
            return "area", area._replace(bottom=bottom, right=end(area.left, area.right, width))

        return short(tree)

    def _spend(self, reads: int) -> None:
        self._reads += reads
        if self._reads > MOST_READS:
            raise LimitError(f"takes the workbook past the limit of {MOST_READS:,} cells read by formulas")

    def _title(self, area: Area) -> str:
        title = self.book.title(area.sheet)
        if title is None:
            raise FormulaError(f'refers to "{area.sheet}", which is no sheet of this workbook')
        return title

    def cells(self, area: Area) -> list[list[Cell]]:
        title = self._title(area)
        rows = range(area.top, area.bottom + 1)
        columns = range(area.left, area.right + 1)
        self._spend(len(rows) * len(columns))
        return [[(title, row, column) for column in columns] for row in rows]

    def _areas(self, tree: Tree) -> list[Area]:
        return [node[1] for node in walk(self.shortened(tree)) if node[0] == "area"]

    def _needs(self, areas: list[Area]) -> list[Cell]:
        """The cells of these ranges, apart from those that have been gathered before."""
        return [cell for area in areas if area not in self._ranges for row in self.cells(area) for cell in row]

    def _read(self, area: Area) -> "_Read":
        if area not in self._ranges:
            cells = self.cells(area)
            rows = [[self._known[cell] if cell in self._known else self.value(cell) for cell in row] for row in cells]
            values = np.array(rows, object).view(Range)
            self._ranges[area] = _Read(
                values,
                depth=max(self._depths.get(cell, 0) for row in cells for cell in row),
                varies=any(isinstance(one, Linear) for one in values.flat),
                error=next((one for one in values.flat if isinstance(one, str) and one in ERRORS), None),
            )
        return self._ranges[area]

    def value(self, cell: Cell) -> Any:
        """Formulas are taken from a list, not by recursion, so that a long chain cannot overflow the stack."""
        waiting = [cell]
        opened = dict[Cell, tuple[Tree, list[Area]]]()
        while waiting:
            now = waiting[-1]
            written = None if now in self._known else self.book.cell(now)
            if not isinstance(written, Formula):
                self._known.setdefault(waiting.pop(), self.book.stored(written))
                continue
            try:
                if now in opened:
                    self._known[now] = self._compute(now, written, *opened.pop(now))
                    continue
                if not self._has_variables and self.book.trusts(written):
                    self._known[now] = self._saved(now)
                    continue
                tree = self.tree(written.text, now)
                areas = self._areas(tree)
                opened[now] = tree, areas
                needs = self._needs(areas)
                if any(one in opened for one in needs):
                    raise LimitError("is circular: it depends on itself")
                if len(opened) > LONGEST_CHAIN:
                    raise LimitError(f"is in a chain of formulas longer than the limit of {LONGEST_CHAIN:,}")
                waiting += [one for one in needs if one not in self._known]
            except FormulaError as error:
                if isinstance(error, LimitError) or self._has_variables or not self.book.may_use(written):
                    raise self._refusal(now, written, error) from None
                self._known[now] = self._saved(now)
        return self._known[cell]

    def shown(self, cell: Cell) -> Any:
        """A cell's value as its reader sees it: a date or a time is not turned into a number."""
        value = self.value(cell)
        return value.shown if isinstance(value, Days) else value

    def _saved(self, cell: Cell) -> Any:
        written = self.book.cell(cell)
        return self.book.stored(written.saved if isinstance(written, Formula) else written)

    def _check(self, cell: Cell, value: Any) -> None:
        """With the saved values of the variable cells put in, our reading of a formula must give its saved value."""
        saved = self._saved(cell)
        if saved is None or isinstance(value, str) or not self.book.is_calculated:
            return
        form = value if isinstance(value, Linear) else Linear({}, value)
        amounts = {variable: self._saved(variable) for variable in form.terms}
        parts = [form.terms[variable] * amount for variable, amount in amounts.items() if is_numeric(amount)]
        parts.append(form.constant)
        ours = math.fsum(parts)
        if not is_numeric(saved) or abs(ours - saved) > AGREEMENT * (math.fsum(map(abs, parts)) + abs(saved)) + 1e-12:
            raise FormulaError(
                f"comes to {ours:.10g} as rot-net reads it, but was saved as {saved!r}. Recalculate and save the "
                "workbook; if they still differ, write the formula more plainly"
            )

    def _refusal(self, cell: Cell, formula: Formula, error: FormulaError) -> InputError:
        unsaved = (
            ""
            if isinstance(error, LimitError) or error.args[0] == NOT_LINEAR or self.book.may_use(formula)
            else " It has no saved value either: open and save the workbook."
        )
        shown = formula.text if len(formula.text) < 90 else formula.text[:87] + "..."
        return InputError(f"{self.book.place}, cell {self.name_of(cell)}: the formula {shown} {error}.{unsaved}")

    def _compute(self, cell: Cell, formula: Formula, tree: Tree, areas: list[Area]) -> Any:
        reads = list(map(self._read, areas))
        self._depths[cell] = 1 + max((read.depth for read in reads), default=0)
        if self._depths[cell] > LONGEST_CHAIN:
            raise LimitError(f"is in a chain of formulas longer than the limit of {LONGEST_CHAIN:,}")
        varies = any(read.varies for read in reads)
        fixed = not varies and not (
            self._has_variables and any(node[0] == "call" and node[1] in _ANYWHERE for node in walk(tree))
        )
        if fixed and self.book.trusts(formula):
            return self._saved(cell)
        try:
            value = self._result(cell, formula, tree)
            self._check(cell, value)
        except FormulaError as error:
            if fixed and self.book.may_use(formula) and not isinstance(error, LimitError):
                return self._saved(cell)
            raise
        return value

    def _result(self, cell: Cell, formula: Formula, tree: Tree) -> Any:
        down, across = formula.offset or (0, 0)
        first = cell[0], cell[1] - down, cell[2] - across
        found = self._arrays[first] if first in self._arrays else block(self.evaluate(tree))
        if formula.offset:
            self._arrays[first] = found
        if formula.offset is None and found.size > 1:
            raise FormulaError("gives a range where one value is due")
        try:
            value = found[formula.offset or (0, 0)]
        except IndexError:
            raise FormulaError("gives too few values") from None
        return 0.0 if value is None else value

    def evaluate(self, tree: Tree) -> Any:
        short = self.shortened(tree)
        try:
            found = self._evaluate(short)
            if short != tree and _constants(found) != _constants(self._evaluate(self.shortened(tree, blanks=2))):
                raise FormulaError("depends on how many blank cells a very long range has. Shorten the range")
        except (ArithmeticError, ValueError, TypeError, IndexError) as error:
            if isinstance(error, InputError):
                raise
            raise FormulaError("gives an error") from None
        return found

    def _evaluate(self, tree: Tree) -> Any:
        kind = tree[0]
        if kind == "value":
            return tree[1]
        if kind == "area":
            read = self._read(tree[1])
            if read.error:
                raise FormulaError(f"reads a cell that holds {read.error}")
            return read.values[0, 0] if read.values.size == 1 else read.values
        if kind == "union":
            return np.array([[one for part in tree[1] for one in block(self._evaluate(part)).flat]], object)
        if kind == "operators":
            found = self._evaluate(tree[1])
            for sign, part in tree[2]:
                other = self._evaluate(part)
                self._spend(
                    int(np.prod(np.broadcast_shapes(block(found).shape, block(other).shape)))
                    + len(getattr(found, "terms", ())) // 16
                )
                found = apply(sign, found, other)
            return found
        return self._call(*tree[1:])

    def _choose(self, condition: Tree, when_true: Tree, when_false: Tree = ("value", False)) -> Any:
        """IF. Over a range it chooses cell by cell."""
        tested = self._evaluate(condition)
        if block(tested).size == 1:
            return self._evaluate(when_true if number(tested) else when_false)
        truths = np.frompyfunc(number, 1, 1)(tested) != 0
        return np.where(truths, block(self._evaluate(when_true)), block(self._evaluate(when_false)))

    def _call(self, name: str, parts: list[Tree]) -> Any:
        if name == "IF" and len(parts) in (2, 3):
            return self._choose(*parts)
        arguments = [self._evaluate(part) for part in parts]
        if name == "MMULT":
            self._spend(block(arguments[0]).size * block(arguments[-1]).shape[1])
        is_looked_up = name in _WITH_INDEX and all(is_plain_criterion(one) for one in arguments if block(one).size == 1)
        if not is_looked_up:
            self._spend(sum(block(argument).size for argument in arguments))
        if name in self._functions:
            return self._functions[name](*arguments)
        varies = any(isinstance(one, Linear) for argument in arguments for one in block(argument).flat)
        raise FormulaError(NOT_LINEAR if varies else f"uses {name}, which rot-net does not compute")

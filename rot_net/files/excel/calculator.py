"""Computes a workbook's cells: as numbers and text, or as linear forms in Solver's variable cells."""

from collections.abc import Collection
from typing import Any

import numpy as np

from rot_net.files.excel.book import Book, Formula
from rot_net.files.excel.functions import FUNCTIONS, NOT_LINEAR, Cell, Linear, apply, block, number
from rot_net.files.excel.syntax import MOST_NESTING, Area, FormulaError, LimitError, Tree, column_name, parse, walk
from rot_net.model.errors import InputError

LONGEST_CHAIN = 1000  # formulas, each of which needs the next
MOST_READS = 5_000_000  # cells, over all formulas
MOST_NAMES = 8  # that stand for each other in turn
_ANYWHERE = ("INDIRECT", "OFFSET")  # These may read any cell.


class Calculator:
    def __init__(self, book: Book, variables: Collection[Cell] = ()) -> None:
        self.book, self._has_variables = book, bool(variables)
        self._known: dict[Cell, Any] = {cell: Linear({cell: 1.0}) for cell in variables}
        self._depths: dict[Cell, int] = {}
        self._reads = 0

    def name_of(self, cell: Cell) -> str:
        return f"{cell[0]}!" * (len(self.book.sheets) > 1) + f"{column_name(cell[2])}{cell[1]}"

    def tree(self, formula: str, sheet: str) -> Tree:
        """With each defined name replaced by what it stands for."""

        def resolved(tree: Tree, names: int, depth: int) -> Tree:
            self._spend(1)
            if depth > 3 * MOST_NESTING:
                raise LimitError(f"is nested more deeply than the limit of {MOST_NESTING}")
            if tree[0] == "name":
                if names == MOST_NAMES:
                    raise LimitError(f"uses names that are circular, or chained past the limit of {MOST_NAMES}")
                if (meaning := self.book.defined(*tree[1:])) is None:
                    raise FormulaError(f'uses the unknown name "{tree[2]}"')
                return resolved(parse(meaning, tree[1]), names + 1, depth)
            if tree[0] == "operators":
                return (
                    tree[0],
                    resolved(tree[1], names, depth + 1),
                    [(sign, resolved(part, names, depth + 1)) for sign, part in tree[2]],
                )
            return (
                (*tree[:-1], [resolved(part, names, depth + 1) for part in tree[-1]])
                if tree[0] in ("call", "union")
                else tree
            )

        return resolved(parse(formula, sheet), 0, 0)

    def _spend(self, reads: int) -> None:
        self._reads += reads
        if self._reads > MOST_READS:
            raise LimitError(f"takes the workbook past the limit of {MOST_READS:,} cells read by formulas")

    def cells(self, area: Area) -> list[list[Cell]]:
        """A whole row or column ends where the sheet does."""
        title = self.book.title(area.sheet)
        if title is None:
            raise FormulaError(f'refers to "{area.sheet}", which is no sheet of this workbook')
        bottom, right = (
            max(first, used) if last - first > 16_000 else last
            for first, last, used in zip(area[1:3], area[3:], self.book.extent(title), strict=True)
        )
        self._spend((bottom - area.top + 1) * (right - area.left + 1))
        return [[(title, row, column) for column in range(area.left, right + 1)] for row in range(area.top, bottom + 1)]

    def _needs(self, tree: Tree) -> list[Cell]:
        return [cell for node in walk(tree) if node[0] == "area" for row in self.cells(node[1]) for cell in row]

    def value(self, cell: Cell) -> Any:
        """Formulas are taken from a list, not by recursion, so that a long chain cannot overflow the stack."""
        waiting, opened = [cell], dict[Cell, tuple[Tree, list[Cell]]]()
        while waiting:
            now = waiting[-1]
            written = None if now in self._known else self.book.cell(now)
            if not isinstance(written, Formula):
                self._known.setdefault(waiting.pop(), written)
                continue
            try:
                if now in opened:
                    self._known[now] = self._compute(now, written, *opened.pop(now))
                    continue
                if not self._has_variables and self.book.trusts(written):
                    self._known[now] = written.saved
                    continue
                tree = self.tree(written.text, now[0])
                opened[now] = tree, (needs := self._needs(tree))
                if any(one in opened for one in needs):
                    raise LimitError("is circular: it depends on itself")
                if len(opened) > LONGEST_CHAIN:
                    raise LimitError(f"is in a chain of formulas longer than the limit of {LONGEST_CHAIN:,}")
                waiting += [one for one in needs if one not in self._known]
            except FormulaError as error:
                if isinstance(error, LimitError) or self._has_variables or not self.book.may_use(written):
                    raise self._refusal(now, written, error) from None
                self._known[now] = written.saved
        return self._known[cell]

    def _refusal(self, cell: Cell, formula: Formula, error: FormulaError) -> InputError:
        unsaved = (
            ""
            if isinstance(error, LimitError) or error.args[0] == NOT_LINEAR or self.book.may_use(formula)
            else " It has no saved value either: open and save the workbook."
        )
        shown = formula.text if len(formula.text) < 90 else formula.text[:87] + "..."
        return InputError(f"{self.book.place}, cell {self.name_of(cell)}: the formula {shown} {error}.{unsaved}")

    def _compute(self, cell: Cell, formula: Formula, tree: Tree, needs: list[Cell]) -> Any:
        self._depths[cell] = 1 + max((self._depths.get(one, 0) for one in needs), default=0)
        if self._depths[cell] > LONGEST_CHAIN:
            raise LimitError(f"is in a chain of formulas longer than the limit of {LONGEST_CHAIN:,}")
        varies = any(isinstance(self._known[one], Linear) for one in needs)
        fixed = not varies and not (
            self._has_variables and any(node[0] == "call" and node[1] in _ANYWHERE for node in walk(tree))
        )
        if fixed and self.book.trusts(formula):
            return formula.saved
        try:
            found = block(self.evaluate(tree))
            if formula.offset is None and found.size > 1:
                raise FormulaError("gives a range where one value is due")
            value = found[formula.offset or (0, 0)]
            return 0.0 if value is None else value
        except (FormulaError, IndexError) as error:
            if fixed and self.book.may_use(formula) and not isinstance(error, LimitError):
                return formula.saved
            raise error if isinstance(error, FormulaError) else FormulaError("gives too few values") from None

    def evaluate(self, tree: Tree) -> Any:
        try:
            return self._evaluate(tree)
        except (ArithmeticError, ValueError, TypeError, IndexError) as error:
            if isinstance(error, InputError):
                raise
            raise FormulaError("gives an error") from None

    def _evaluate(self, tree: Tree) -> Any:
        kind = tree[0]
        if kind == "value":
            return tree[1]
        if kind == "area":
            rows = [
                [self._known[cell] if cell in self._known else self.value(cell) for cell in row]
                for row in self.cells(tree[1])
            ]
            if broken := [
                one for row in rows for one in row if isinstance(one, str) and one[:1] == "#" and one[-1:] in "!?A"
            ]:
                raise FormulaError(f"reads a cell that holds {broken[0]}")
            return rows[0][0] if len(rows) == len(rows[0]) == 1 else np.array(rows, object)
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
        name, parts = tree[1:]
        if name == "IF" and len(parts) in (2, 3):
            return self._evaluate([*parts, ("value", False)][1 if number(self._evaluate(parts[0])) else 2])
        arguments = [self._evaluate(part) for part in parts]
        if name in FUNCTIONS:
            self._spend(block(arguments[0]).size * block(arguments[-1]).shape[1] if name == "MMULT" else 0)
            return FUNCTIONS[name](*arguments)
        varies = any(isinstance(one, Linear) for argument in arguments for one in block(argument).flat)
        raise FormulaError(NOT_LINEAR if varies else f"uses {name}, which rot-net does not compute")

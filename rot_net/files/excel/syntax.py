"""Parses a spreadsheet formula into a tree. Nothing in it is ever run as code."""

import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

MOST_NESTING = 64  # Excel's own limit
MOST_CHARACTERS = 32_768
LAST_ROW = 1_048_576
LAST_COLUMN = 16_384
_CELL = r"\$?[A-Za-z]{1,3}\$?\d{1,7}"
_SHEET = r"(?:'(?:[^']|'')+'|[^\W\d][\w.]*)!"
_TOKEN = re.compile(
    rf"""\s*(?:(?P<text>"(?:[^"]|"")*")
    |(?P<call>[A-Za-z_][\w.]*)\(
    |(?P<table>[^\W\d][\w.]*\[(?:'.|[^\[\]']|\[(?:'.|[^\[\]'])*\])*\])
    |(?P<area>(?:{_SHEET})?(?:{_CELL}(?::{_CELL})?|\$?[A-Za-z]{{1,3}}:\$?[A-Za-z]{{1,3}}|\$?\d+:\$?\d+)(?![\w.!]))
    |(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)
    |(?P<name>(?:{_SHEET})?[^\W\d][\w.]*(?![\w.!\[]))
    |(?P<sign><=|>=|<>|[-+*/^&=<>%(),]))""",
    re.VERBOSE,
)
_LEVELS = (("=", "<>", "<", ">", "<=", ">="), ("&",), ("+", "-"), ("*", "/"), ("^",))
Tree = tuple[Any, ...]  # its kind, and then its parts


class FormulaError(Exception):
    """The one argument finishes a sentence that begins with the formula."""


class LimitError(FormulaError):
    """It is circular, or too large to follow."""


class Area(NamedTuple):
    sheet: str
    top: int
    left: int
    bottom: int
    right: int


def column_name(column: int) -> str:
    return column_name((column - 1) // 26) + chr(65 + (column - 1) % 26) if column else ""


def _sheet_and_rest(text: str, sheet: str) -> tuple[str, str]:
    title, bang, rest = text.rpartition("!")
    return (title[1:-1].replace("''", "'") if title[:1] == "'" else title) if bang else sheet, rest


def _places(parts: list[tuple[str, int]], shift: int, last: int) -> list[int]:
    """Rows or columns, each with its "$" or without. Those without it are shifted, and wrap round the sheet."""
    return [place if fixed or not shift else (place - 1 + shift) % last + 1 for fixed, place in parts] or [1, last]


def _column_number(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def read_area(text: str, sheet: str, shift: tuple[int, int] = (0, 0)) -> Area:
    sheet, rest = _sheet_and_rest(text, sheet)
    numbered = [(fixed, int(digits)) for fixed, digits in re.findall(r"(\$?)(\d+)", rest)]
    lettered = [(fixed, _column_number(letters)) for fixed, letters in re.findall(r"(\$?)([A-Z]+)", rest.upper())]
    rows = _places(numbered, shift[0], LAST_ROW)
    columns = _places(lettered, shift[1], LAST_COLUMN)
    return Area(sheet, min(rows), min(columns), max(rows), max(columns))


class _Parser:
    def __init__(self, formula: str, sheet: str, shift: tuple[int, int]) -> None:
        self._shift = shift
        if len(formula) > MOST_CHARACTERS:
            raise LimitError(f"is longer than the limit of {MOST_CHARACTERS:,} characters")
        self._sheet = sheet
        self._tokens = []
        at = 0
        formula = formula.strip().removeprefix("=")
        while at < len(formula):
            if not (found := _TOKEN.match(formula, at)):
                raise FormulaError(f'cannot be read from "{formula[at : at + 20]}" on')
            self._tokens.append((found.lastgroup, found[found.lastgroup or 0]))
            at = found.end()
        self._tokens = [("end", ""), *reversed(self._tokens)]

    def take(self, *signs: str) -> str | None:
        return (
            self._tokens.pop()[1] if self._tokens[-1][0] in ("sign", "end") and self._tokens[-1][1] in signs else None
        )

    def expression(self, depth: int, level: int = 0) -> Tree:
        """A run of operators of one level is one node, so that a long sum does not make a deep tree."""
        if level == len(_LEVELS):
            return self._signed(depth)
        first = self.expression(depth, level + 1)
        rest = []
        while sign := self.take(*_LEVELS[level]):
            rest.append((sign, self.expression(depth, level + 1)))
        return ("operators", first, rest) if rest else first

    def _signed(self, depth: int) -> Tree:
        factor = 1.0
        signed = False
        while sign := self.take("+", "-"):
            factor, signed = (-factor, True) if sign == "-" else (factor, signed)
        tree = self._operand(depth)
        while self.take("%"):
            factor = factor / 100
            signed = True
        return ("operators", tree, [("*", ("value", factor))]) if signed else tree

    def several(self, depth: int, end: str) -> list[Tree]:
        if depth > MOST_NESTING:
            raise LimitError(f"is nested more deeply than the limit of {MOST_NESTING}")
        parts: list[Tree] = []
        while self.take(end) is None:
            if parts and not self.take(","):
                raise FormulaError("has a bracket or a comma out of place")
            parts.append(
                ("value", None) if self._tokens[-1] in (("sign", ","), ("sign", ")")) else self.expression(depth)
            )
        return parts

    def _operand(self, depth: int) -> Tree:
        kind, text = self._tokens.pop() if len(self._tokens) > 1 else ("end", "")
        if kind == "call":
            return "call", text.upper().removeprefix("_XLFN."), self.several(depth + 1, ")")
        if (kind, text) == ("sign", "("):
            parts = self.several(depth + 1, ")")
            return parts[0] if len(parts) == 1 else ("union", parts)
        if kind == "area":
            return "area", read_area(text, self._sheet, self._shift)
        if kind == "table":
            return "table", *text[:-1].split("[", 1)
        if kind == "name":
            truth = {"TRUE": True, "FALSE": False}.get(text.upper())
            return ("name", *_sheet_and_rest(text, self._sheet)) if truth is None else ("value", truth)
        if kind not in ("text", "number"):
            raise FormulaError("ends too soon, or has a sign out of place")
        return "value", text[1:-1].replace('""', '"') if kind == "text" else float(text)


def parse(formula: str, sheet: str, shift: tuple[int, int] = (0, 0)) -> Tree:
    """References with no "$" are moved by `shift` rows and columns."""
    parts = _Parser(formula, sheet, shift).several(0, "")
    return parts[0] if len(parts) == 1 else ("union", parts)


def with_parts(tree: Tree, change: Callable[[Tree], Tree]) -> Tree:
    """The same node, with each of its own parts changed."""
    if tree[0] == "operators":
        return tree[0], change(tree[1]), [(sign, change(part)) for sign, part in tree[2]]
    if tree[0] in ("call", "union"):
        return *tree[:-1], list(map(change, tree[-1]))
    return tree


def walk(tree: Tree) -> Iterator[Tree]:
    waiting = [tree]
    while waiting:
        yield (node := waiting.pop())
        if node[0] == "operators":
            waiting += [node[1], *(part for _, part in node[2])]
        elif node[0] in ("call", "union"):
            waiting += node[-1]

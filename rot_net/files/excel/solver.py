"""The linear model that Excel's Solver saves in a sheet's hidden names: variables, a goal and constraints.

The words around it say what its nodes are called, and what their limits are headed.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from math import inf
from typing import Any, NamedTuple

from rot_net.files.excel.book import Book, Formula
from rot_net.files.excel.calculator import Calculator
from rot_net.files.excel.syntax import FormulaError, Tree, walk
from rot_net.files.excel.values import Cell, Linear, apply, block, number
from rot_net.files.tables.cells import folded, is_number, name_of
from rot_net.model.errors import InputError

AT_MOST, EQUAL, AT_LEAST, INTEGER, BINARY = range(1, 6)
MAXIMISE = 1
MINIMISE = 2
TICKED = 1
REACH = 40  # rows or columns from the variables, within which labels are looked for
HEADING_REACH = 3  # rows or columns from a run of cells, within which its heading is looked for


class Limit(NamedTuple):
    """low ≤ the sum of these variables ≤ high."""

    variables: frozenset[Cell]
    low: float
    high: float
    cell: Cell  # on the constraint's left
    right: Cell | None = None  # on its right, unless that is a number or a formula


class BalanceConstraint(NamedTuple):
    """low ≤ the sum of `plus` less the sum of `minus` ≤ high, as where goods are passed on."""

    plus: frozenset[Cell]
    minus: frozenset[Cell]
    low: float
    high: float
    cell: Cell


@dataclass
class Model:
    calculator: Calculator
    variables: list[Cell]
    goal: dict[Cell, float]
    maximise: bool
    limits: list[Limit] = field(default_factory=list)
    balances: list[BalanceConstraint] = field(default_factory=list)
    whole: set[Cell] = field(default_factory=set)
    binary: set[Cell] = field(default_factory=set)
    constant: float = 0.0  # the part of the goal that no plan changes
    notes: list[str] = field(default_factory=list)
    idle: list[Cell] = field(default_factory=list)  # constraints that hold whatever the variables are

    def refusal(self, cell: Cell, why: str) -> InputError:
        return InputError(f"{self.calculator.book.place}, cell {self.calculator.name_of(cell)}: {why}")


def sheets_with_models(book: Book) -> list[str]:
    own = [title for title in book.sheets if "#REF" not in book.names.get((title, "solver_adj"), "#REF")]
    shared = book.title(book.names.get(("", "solver_adj"), "").partition("!")[0].strip("'="))
    return own or ([shared] if shared else [])


class _Names:
    def __init__(self, book: Book, sheet: str) -> None:
        self.book = book
        self.sheet = sheet
        self.calculator = Calculator(book)

    def refusal(self, name: str, why: object) -> InputError:
        constraint = re.fullmatch(r"(?:lhs|rel|rhs)(\d+)", name)
        what = (
            f"constraint {constraint[1]}"
            if constraint
            else {"adj": "list of variable cells", "opt": "goal"}.get(name, f"setting {name}")
        )
        return InputError(
            f"{self.book.place}: Solver's {what}, {self.book.defined(self.sheet, 'solver_' + name)}, {why}. Mend "
            "it in Solver."
        )

    def tree(self, name: str) -> Tree:
        written = self.book.defined(self.sheet, f"solver_{name}")
        try:
            if not written or "#REF" in written:
                raise FormulaError("is missing, or refers to cells that have been deleted")
            return self.calculator.tree(written, (self.sheet, 1, 1))
        except FormulaError as error:
            raise self.refusal(name, error) from None

    def value(self, name: str) -> Any:
        try:
            return self.calculator.evaluate(self.tree(name))
        except FormulaError as error:
            raise self.refusal(name, error) from None

    def setting(self, name: str, usual: int | None = None) -> int:
        if usual is not None and self.book.defined(self.sheet, f"solver_{name}") is None:
            return usual
        if not isinstance(value := self.value(name), int | float) or not 0 <= value < 1e6:
            raise self.refusal(name, "is not a small whole number")
        return int(value)

    def is_range(self, name: str) -> bool:
        return all(node[0] in ("area", "union") for node in walk(self.tree(name)))

    def cells(self, name: str) -> list[Cell]:
        if not self.is_range(name):
            raise self.refusal(name, "is not a range of cells")
        try:
            tree = self.calculator.shortened(self.tree(name), blanks=0)
            areas = [node[1] for node in walk(tree) if node[0] == "area"][::-1]
            return [cell for area in areas for row in self.calculator.cells(area) for cell in row]
        except FormulaError as error:
            raise self.refusal(name, error) from None


def _only_total(model: Model, sheet: str) -> Cell:
    """With no goal Solver takes any plan that fits, so the best by the one formula that prices them all will do."""
    calculator = model.calculator
    found = {}
    for row, cells in calculator.book.sheets[sheet].items():
        for cell in ((sheet, row, column) for column, one in enumerate(cells, 1) if isinstance(one, Formula)):
            value = calculator.value(cell)
            if (
                isinstance(value, Linear)
                and len(value.terms) == len(model.variables)
                and len(set(value.terms.values())) > 1
            ):
                found[tuple(sorted(value.terms.items()))] = cell
    if len(found) != 1:
        raise InputError(
            f"{calculator.book.place}: Solver's model on {sheet} has no goal. Set its objective cell, and save."
        )
    [cell] = found.values()
    model.notes.append(
        f"Solver has no goal, so {calculator.name_of(cell)}, the only total over all variables, is taken"
    )
    return cell


def _add_limit(model: Model, cell: Cell, relation: int, right: Any, right_cell: Cell | None) -> None:
    try:
        difference = apply("-", model.calculator.value(cell), right)
    except FormulaError as error:
        raise model.refusal(cell, f"its constraint {error}.") from None
    terms = (
        {one: factor for one, factor in difference.terms.items() if factor} if isinstance(difference, Linear) else {}
    )
    constant = difference.constant if isinstance(difference, Linear) else number(difference)
    if not terms:
        if (constant > 1e-9 and relation != AT_LEAST) or (constant < -1e-9 and relation != AT_MOST):
            raise model.refusal(cell, "its constraint involves no variable cell, and does not hold.")
        model.idle.append(cell)
        return
    _check_weights(model, cell, terms)
    factor = next(iter(terms.values()))
    bound = 0.0 - constant / factor
    relation = relation if factor > 0 else AT_LEAST + AT_MOST - relation
    low = -inf if relation == AT_MOST else bound
    high = inf if relation == AT_LEAST else bound
    if minus := frozenset(one for one, weight in terms.items() if weight * factor < 0):
        model.balances.append(BalanceConstraint(frozenset(terms) - minus, minus, low, high, cell))
    else:
        model.limits.append(Limit(frozenset(terms), low, high, cell, right_cell))


def _check_weights(model: Model, cell: Cell, terms: dict[Cell, float]) -> None:
    weights = terms.values()
    sets_against = min(weights) < 0 < max(weights)
    is_even = max(map(abs, weights)) <= min(map(abs, weights)) * (1 + 1e-12)
    switches = model.binary.intersection(terms)
    if sets_against and switches and (len(switches) < len(terms) or not is_even):
        raise model.refusal(
            cell,
            "its constraint ties amounts to a yes-or-no variable, as fixed charges do. rot-net has no fixed charges.",
        )
    if not is_even:
        like = "fixed charges or losses on the way" if sets_against else "several products"
        raise model.refusal(
            cell,
            f"its constraint weighs its variables unequally, as {like} do, so the model is not a transport problem.",
        )


def _add_constraint(model: Model, names: _Names, index: int) -> None:
    cells = names.cells(f"lhs{index}")
    relation = names.setting(f"rel{index}")
    if relation in (INTEGER, BINARY) and set(model.variables).issuperset(cells):
        model.whole.update(cells)
        model.limits += [Limit(frozenset([one]), 0.0, 1.0, one) for one in cells if relation == BINARY]
        return
    if relation not in (AT_MOST, EQUAL, AT_LEAST):
        raise model.refusal(cells[0], "its constraint is of a kind that no transport problem has.")
    name = f"rhs{index}"
    rights: list[tuple[Any, Cell | None]]
    if names.is_range(name):
        rights = [(model.calculator.value(cell), cell) for cell in names.cells(name)]
    else:
        rights = [(value, None) for value in block(names.value(name)).flat]
    if len(rights) not in (1, len(cells)):
        raise names.refusal(name, f"has {len(rights)} cells, and its left side {len(cells)}")
    for cell, (right, right_cell) in zip(cells, rights * (len(cells) // len(rights)), strict=True):
        _add_limit(model, cell, relation, right, right_cell)


def _follow_integer_settings(model: Model, names: _Names) -> None:
    """LibreOffice can make every variable whole, and Excel can ignore the constraints that make them so."""
    if names.setting("int", 0) == TICKED:
        model.whole.update(model.variables)
    elif model.whole and names.setting("rlx", 0) == TICKED:
        model.whole.clear()
        model.notes.append('Solver is set to "Ignore Integer Constraints", so amounts need not be whole')


def _refuse_negative_amounts(model: Model, names: _Names) -> None:
    """Solver's option to keep variables from being negative holds only for those with no lower bound of their own."""
    bounds = [limit for limit in model.limits if len(limit.variables) == 1]
    floored = {cell for limit in bounds if limit.low >= 0 for cell in limit.variables}
    for limit in bounds:
        if -inf < limit.low < 0 and limit.cell in limit.variables - floored:
            raise model.refusal(
                limit.cell,
                f"Solver may take it down to {limit.low:.10g}, and no route carries less than 0. Bound it by 0.",
            )
    unbounded = [cell for cell in model.variables if cell not in floored]
    if unbounded and names.setting("neg", TICKED) != TICKED:
        raise model.refusal(
            unbounded[0], 'Solver may make it negative. Tick "Make Unconstrained Variables Non-Negative", and save.'
        )


def read_model(book: Book, sheet: str) -> Model:
    names = _Names(book, sheet)
    variables = list(dict.fromkeys(names.cells("adj")))
    aim = names.setting("typ", MAXIMISE)
    names.calculator = Calculator(book, variables)
    model = Model(names.calculator, variables, {}, aim == MAXIMISE)
    named = re.search(r"\w", (book.defined(sheet, "solver_opt") or "").replace("#REF", "").rpartition("!")[2])
    cell = names.cells("opt")[0] if named else None
    cell = cell if cell and model.calculator.value(cell) is not None else _only_total(model, sheet)
    goal = model.calculator.value(cell)
    if aim not in (MAXIMISE, MINIMISE):
        raise model.refusal(
            cell, "Solver is to bring it to a value, which is not a transport problem. Choose Min or Max."
        )
    if not isinstance(goal, Linear):
        raise model.refusal(cell, "Solver's goal does not depend on its variable cells.")
    model.constant = goal.constant
    model.goal = goal.terms

    constraints = range(1, names.setting("num", 0) + 1)  # Names with higher numbers are left over from deleted ones.
    for index in constraints:
        if names.setting(f"rel{index}") == BINARY:
            model.binary.update(names.cells(f"lhs{index}"))
    for index in constraints:
        _add_constraint(model, names, index)
    _follow_integer_settings(model, names)
    _refuse_negative_amounts(model, names)
    return model


class LabelRange(NamedTuple):
    """A row or a column that may hold labels."""

    row: int | None
    column: int | None

    def beside(self, cell: Cell) -> Cell:
        return cell[0], self.row or cell[1], self.column or cell[2]


def label_in(model: Model, cell: Cell) -> str:
    with suppress(InputError):  # A formula that cannot be followed is no label.
        value = model.calculator.shown(cell)
        return "" if isinstance(value, Linear | bool) else name_of(value)
    return ""


def lines_around(model: Model) -> Iterator[LabelRange]:
    """The lines around the variables. Those to the left and above come first, nearest first."""
    rows, columns = ([cell[axis] for cell in model.variables] for axis in (1, 2))
    for away in (*range(-1, -REACH, -1), *range(1, REACH)):
        row, column = ((min(places) if away < 0 else max(places)) + away for places in (rows, columns))
        if column > 0:
            yield LabelRange(None, column)
        if row > 0:
            yield LabelRange(row, None)


def naming_cells(model: Model, nodes: list[frozenset[Cell]]) -> list[Cell]:
    """The nearest labels that each node's variables share and no other node's do. Text comes before numbers."""
    numeric: list[Cell] = []
    for index, line in enumerate(lines_around(model)):
        cells = [line.beside(min(node)) for node in nodes]
        names = [label_in(model, cell) for cell in cells]
        if not all(names) or len(set(map(folded, names))) < len(names):
            continue
        pairs = zip(nodes, names, strict=True)
        if any(label_in(model, line.beside(cell)) != name for node, name in pairs for cell in node):
            continue
        if not any(map(is_number, names)) and any(character.isalnum() for character in names[0]):
            return cells
        if not numeric and index < 4 and all(map(str.isdigit, names)):
            numeric = cells
    return numeric


def heading(model: Model, cells: Sequence[Cell]) -> str:
    """The text above cells that stand in one column, or to the left of cells that stand in one row."""
    if not cells:
        return ""
    sheet, top, left = min(cells)
    distances = range(1, HEADING_REACH + 1)
    ways = []
    if all(cell[2] == left for cell in cells):
        ways.append([(sheet, top - away, left) for away in distances if away < top])
    if all(cell[1] == top for cell in cells):
        ways.append([(sheet, top, left - away) for away in distances if away < left])
    for way in ways:
        nearest = next((cell for cell in way if model.calculator.book.cell(cell) not in (None, "")), None)
        label = label_in(model, nearest) if nearest else ""
        if any(map(str.isalpha, label)):
            return label
    return ""


class Labels:
    """The labels of each variable cell by itself, for variables that are not one block with labels along its sides."""

    def __init__(self, model: Model, with_captions: bool = False) -> None:
        self._model = model
        self._with_captions = with_captions
        self._variables = set(model.variables)
        self._known: dict[Cell, dict[str, int]] = {}
        self._above: dict[Cell, Cell | None] = {}

    def _is_label(self, cell: Cell) -> bool:
        return cell not in self._variables and any(map(str.isalpha, label_in(self._model, cell)))

    def _label_above(self, cell: Cell) -> Cell | None:
        """The cells of one run share it, so a long list is walked only once."""
        sheet, row, column = cell
        run = []
        while (sheet, row, column) in self._variables and (sheet, row, column) not in self._above:
            run.append((sheet, row, column))
            row -= 1
        if (sheet, row, column) in self._above:
            found = self._above[sheet, row, column]
        else:
            cells = ((sheet, at, column) for at in range(row, max(row - REACH, 0), -1))
            found = next(filter(self._is_label, cells), None)
        self._above |= dict.fromkeys(run, found)
        return found

    def _ranked(self, cell: Cell) -> dict[str, int]:
        """Nearest first. A label's rank is its column, and those above the cell rank last."""
        if cell not in self._known:
            sheet, row, column = cell
            to_left = ((sheet, row, at) for at in range(column - 1, 0, -1) if (sheet, row, at) not in self._variables)
            left = list(filter(self._is_label, islice(to_left, REACH)))
            above = self._label_above(cell)
            captions = []
            if self._with_captions and above and left:  # A matrix's corner, and the cells over that.
                captions = [(sheet, above[1] - away, left[0][2]) for away in range(min(HEADING_REACH, above[1]))]
            places = [*left[:1], *filter(None, [above]), *filter(self._is_label, captions), *left[1:]]
            ranked = self._known[cell] = {}
            for place in places:
                ranked.setdefault(label_in(self._model, place), place[2] if place[1] == row else column)
        return self._known[cell]

    def of(self, cell: Cell) -> list[str]:
        return list(self._ranked(cell))

    def rank(self, cell: Cell, label: str) -> int:
        """An arc's start is written to the left of its end, or beside it where the end is above."""
        return self._ranked(cell).get(label, 0)

    def shared_by(self, cells: frozenset[Cell]) -> list[str]:
        return [label for label in self.of(min(cells)) if all(label in self._ranked(cell) for cell in cells)]

    def compound_names(self, nodes: list[frozenset[Cell]]) -> list[str]:
        """Such as "Alder (Monday)", where the same labels come again for each day. Empty if that does not part them."""
        shared = [self.shared_by(node) for node in nodes]
        common = set.intersection(*map(set, shared))
        own = [[label for label in labels if label not in common] for labels in shared]
        for count in range(1, 4) if all(own) else ():
            names = [f"{first} ({', '.join(rest[: count - 1])})".removesuffix(" ()") for first, *rest in own]
            if len(set(map(folded, names))) == len(names):
                return names
        return []

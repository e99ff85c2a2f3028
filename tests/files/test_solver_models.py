from random import Random

import numpy as np
import pytest
from openpyxl import Workbook
from openpyxl.utils import get_column_letter
from openpyxl.workbook.defined_name import DefinedName

import rot_net
from tests.helpers import game_of


def at(row, column):
    return f"${get_column_letter(column)}${row}"


def span(cells):
    return f"{at(*cells[0])}:{at(*cells[-1])}" if len(cells) > 1 else at(*cells[0])


def save_model(sheet, variables, goal, constraints, maximise=False, stale=(), **settings):
    """A constraint is (cells, relation, cells or a number)."""
    book = sheet.parent

    def here(text):
        return f"'{sheet.title}'!{text}" if "$" in str(text) else str(text)

    names = {
        "adj": here(variables),
        "opt": here(goal),
        "typ": 2 - maximise,
        "num": len(constraints),
        "neg": 1,
    } | settings
    for number, (left, relation, right) in enumerate([*constraints, *stale], 1):
        names |= {f"lhs{number}": here(left), f"rel{number}": relation, f"rhs{number}": here(right)}
    for name, text in names.items():
        sheet.defined_names[f"solver_{name}"] = DefinedName(f"solver_{name}", attr_text=str(text), hidden=True)
    return book


def random_workbook(random, cost, supply, demand, maximise):
    book = Workbook()
    sheet = book.active
    sheet.title = random.choice(["Model", "Week 1"])
    book.create_sheet("Answer Report 1", 0).append(["Cell", "Name", 1, 2])
    corners = [(top + random.randrange(3), left + random.randrange(3)) for top in (2, 40) for left in (2, 16)]
    random.shuffle(corners)
    flipped, listed = random.random() < 0.5, random.random() < 0.3
    pairs = list(np.ndindex(cost.shape))

    def block(corner):
        if listed:
            return {
                pair: (corners[0][0] + row, corners[0][1] + 2 + (corner != corners[0]))
                for row, pair in enumerate(pairs)
            }
        return {pair: tuple(np.add(corner, pair[::-1] if flipped else pair).tolist()) for pair in pairs}

    costs, variables = block(corners[0]), block(corners[1])
    for (source, target), (row, column) in variables.items():
        sheet.cell(*costs[source, target], random.choice([int(cost[source, target]), f"={cost[source, target] * 4}/4"]))
        sheet.cell(row, column, random.choice([0, 7, None]))
        down, across = (f"T{target}", f"S{source}") if flipped and not listed else (f"S{source}", f"T{target}")
        sheet.cell(row, corners[0][1] if listed else corners[1][1] - 1, down)
        sheet.cell(*((row, corners[0][1] + 1) if listed else (corners[1][0] - 1, column)), across)
    whole = [span(sorted(cells.values())) for cells in (costs, variables)]
    products = "+".join(f"{at(*costs[pair])}*{at(*variables[pair])}" for pair in pairs)
    sheet["AF1"] = "=" + random.choice(
        [f"SUMPRODUCT({','.join(random.sample(whole, 2))})", f"SUMPRODUCT({'*'.join(whole)})", products]
    )
    sheet["AF2"] = random.choice(["=AF1", "=AF1/2+50%*AF1", "=-(-AF1)"])
    constraints = []
    for axis, (limits, relation) in enumerate(((supply, 1), (demand, 1 if maximise else random.choice([2, 3])))):
        top, left = corners[2 + axis]
        lefts, rights = (
            [(top + node, left + 8) for node in range(len(limits))],
            [(top + 9, left + node) for node in range(len(limits))],
        )
        for node, limit in enumerate(limits.tolist()):
            cells = sorted(cell for pair, cell in variables.items() if pair[axis] == node)
            sums = ["+".join(at(*cell) for cell in cells), f"SUM({','.join(at(*cell) for cell in cells)})"]
            labels = span([(row, corners[0][1] + axis) for row, _ in sorted(variables.values())])
            sums.append(f'SUMIF({labels},"{"ST"[axis]}{node}",{whole[1]})' if listed else f"SUM({span(cells)})")
            sheet.cell(*lefts[node], "=" + random.choice(sums))
            sheet.cell(*rights[node], limit)
        constraints += random.choice([
            [(span(lefts), relation, span(rights))], [(span(rights), 4 - relation, span(lefts))],
            [(at(*cell), relation, limit) for cell, limit in zip(lefts, limits, strict=True)],
        ])  # fmt: skip
    spelt_out = random.random() < 0.3
    constraints += [(whole[1], 3, 0)] * spelt_out + [(whole[1], 4, '"integer"')] * (random.random() < 0.3)
    random.shuffle(constraints)
    stale = [(whole[1], 1, 1), ("#REF!", 2, 0)][: random.randrange(3)]
    return save_model(sheet, whole[1], "$AF$2", constraints, maximise, stale, neg=1 + spelt_out)


@pytest.mark.parametrize("seed", range(60))
def test_same_problem_is_read_back_wherever_and_however_it_is_written(tmp_path, seed):
    random, numbers = Random(seed), np.random.default_rng(seed)
    shape, maximise = (random.randint(2, 5), random.randint(2, 5)), random.random() < 0.3
    cost, supply, demand = (
        numbers.integers(1, 30, shape),
        numbers.integers(50, 99, shape[0]),
        numbers.integers(5, 20, shape[1]),
    )
    random_workbook(random, cost, supply, demand, maximise).save(tmp_path / "m.xlsx")
    game = game_of(tmp_path / "m.xlsx")
    sources, targets = sorted((game.sources, game.targets), key=lambda side: side.names[0])
    assert maximise or sources is game.sources
    read = {
        (sources.names[s], targets.names[t]): worth
        for s, t, worth in zip(sources.node, targets.node, game.targets.utility, strict=True)
    }
    assert read == pytest.approx(
        {(f"S{s}", f"T{t}"): cost[s, t] * (1 if maximise else -1) for s, t in np.ndindex(shape)}
    )
    assert dict(zip(sources.names, sources.high, strict=True)) == {f"S{node}": most for node, most in enumerate(supply)}
    assert dict(zip(targets.names, targets.high if maximise else targets.low, strict=True)) == {
        f"T{node}": one for node, one in enumerate(demand)
    }


def small(tmp_path, cells=(), more=(), titles=("M",), **settings):
    """Costs 24."""
    book = Workbook()
    book.remove(book.active)
    for title in titles:
        sheet = book.create_sheet(title)
        for row in (
            [1, 4, 0, 0, "=C1+D1", 9],
            [3, 2, 0, 0, "=C2+D2", 5],
            [None, None, "=C1+C2", "=D1+D2"],
            ["=SUMPRODUCT(A1:B2,C1:D2)", None, 6, 7],
        ):
            sheet.append(row)
        for name, value in dict(cells).items():
            sheet[name] = value
        save_model(
            sheet,
            "$C$1:$D$2",
            "$A$4",
            [("$E$1:$E$2", 1, "$F$1:$F$2"), ("$C$3:$D$3", 2, "$C$4:$D$4"), *more],
            **settings,
        )
    book.save(tmp_path / "m.xlsx")
    return tmp_path / "m.xlsx"


@pytest.mark.parametrize(
    ("changes", "value"),
    [
        ({}, 24), ({"more": [("$D$2", 1, 4)]}, 26), ({"opt": "#REF!"}, 24), ({"cells": {"F2": 4.5}}, 25),
        ({"cells": {"F2": 4.5}, "more": [("$C$1:$D$2", 4, '"integer"')]}, 26),
        ({"cells": {"H1": "=SUM(C1:D2)"}, "more": [("$H$1", 1, 99)]}, 24),
        ({"cells": {"A1": '=VLOOKUP("b",H1:I2,2,FALSE)*IF(F1>2,1,5)', "H1": "a", "H2": "B", "I2": 1}}, 24),
    ],
)  # fmt: skip
def test_model_is_solved_as_saved(tmp_path, changes, value):
    assert rot_net.solve(small(tmp_path, **changes)).value == value


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"cells": {"A4": "=SUMPRODUCT(A1:B2,C1:D2)+C1*D1"}}, "cell A4: .* not a transport problem"),
        (
            {"cells": {"A4": "=SUMPRODUCT(A1:B2,C1:D2)+H1", "H1": "=IF(E1>0,9,0)"}},
            "cell H1: .* not a transport problem",
        ),
        ({"cells": {"E1": "=2*C1+D1"}}, "cell E1: its constraint weighs"),
        ({"cells": {"E1": "=C1-D2"}}, "not a flow network"),
        ({"cells": {"H1": "=C1+D2"}, "more": [("$H$1", 1, 3)]}, "cell H1: .* neither"),
        ({"typ": 3}, "cell A4: .* to a value"),
        ({"neg": 2}, "cell C1: .* negative"),
        ({"cells": {"A1": "=H1", "H1": "=A1+1"}}, "is circular"),
        ({"cells": {"A1": "=" + "(" * 500 + "1" + ")" * 500}}, "nested more deeply than the limit of 64"),
        (
            {"cells": {"A1": "=H1"} | {f"H{row}": f"=H{row + 1}+1" for row in range(1, 1200)}},
            "longer than the limit of 1,000",
        ),
        ({"cells": {"A1": '=__import__("os").getcwd()'}}, "cell A1: .* cannot be read"),
        ({"cells": {"A1": "=RAND()"}}, "cell A1: .* no saved value"),
        ({"cells": {"A1": "=9^9^9^9"}}, "cell A1: .* gives an error"),
        ({"titles": ("May", "June")}, "several Solver models: May and June. Choose with --sheet"),
    ],
)
def test_model_that_cannot_be_solved_as_saved_is_refused_with_its_cell(tmp_path, changes, said):
    with pytest.raises(rot_net.InputError, match=said):
        rot_net.load(small(tmp_path, **changes))


def test_one_of_several_models_is_chosen_by_its_sheet_and_stays_whole_in_a_topology(tmp_path):
    path = small(tmp_path, titles=("May", "June"), more=[("$C$1:$D$2", 4, '"integer"')])
    rot_net.load(f"{path}#june").with_attack({"*": 9}).save(tmp_path / "t.toml")
    result = rot_net.solve(tmp_path / "t.toml")
    assert (result.options["whole"], (result.amounts % 1).any()) == (True, False)

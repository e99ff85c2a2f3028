"""Blocks of numbers wherever they sit, and ranges that say where."""

import csv
import re
import shlex
from random import Random

import pytest
import xlwt
from openpyxl import Workbook, load_workbook

import rot_net
from rot_net.files.tables import sheets
from tests.helpers import INPUTS, cli, cli_json, game_of

MILLS = ["Ashby", "Brill", "Corfe", "Deal", "Ely"]
SHOPS = ["Fowey", "Goole", "Hove", "Ince", "Kew"]


def turned(cells):
    return {(column, row): cell for (row, column), cell in cells.items()}


def vector(random, names, amounts, captions):
    """A column of amounts, with or without labels and a total, and then turned or not."""
    order = list(range(len(names)))
    is_labelled = random.random() < 0.7
    if is_labelled:
        random.shuffle(order)
    cells = {(0, random.choice([0, 1])): random.choice(captions)}
    top = random.choice([1, 2])
    for row, node in enumerate(order, top):
        cells[row, 1] = amounts[node]
        if is_labelled:
            cells[row, 0] = names[node]
    if random.random() < 0.3:
        cells[top + len(names), 1] = sum(amounts)
        if is_labelled and random.random() < 0.7:
            cells[top + len(names), 0] = "Total"
    return (turned(cells) if random.random() < 0.5 else cells), is_labelled


def scattered(random):
    """A sheet's cells, and the problem that it holds."""
    mills, shops = MILLS[: random.randint(2, 5)], SHOPS[: random.randint(2, 5)]
    costs = {(mill, shop): random.randint(1, 99) for mill in mills for shop in shops}
    supply = [random.randint(300, 400) for _ in mills]
    demand = [random.randint(101, 120) for _ in shops]
    matrix = {(2 + mills.index(mill), 1 + shops.index(shop)): cost for (mill, shop), cost in costs.items()}
    matrix |= {(2 + row, 0): name for row, name in enumerate(mills)}
    matrix |= {(1, 1 + column): name for column, name in enumerate(shops)}
    matrix = (turned(matrix) if random.random() < 0.5 else matrix) | {(0, 0): random.choice(["Cost per crate", ""])}
    supplies, has_mills = vector(random, mills, supply, ["Supply", "Mill capacities", "Production", "Available"])
    demands, has_shops = vector(random, shops, demand, ["Demand", "Orders", "Shop requirements"])
    if len(mills) == len(shops) and not (has_mills or has_shops):  # Nothing would say which way round it is.
        return scattered(random)
    cells = {}
    corners = random.sample([(top, left) for top in (0, 12, 24) for left in (0, 12)], 3)
    for block, (top, left) in zip((matrix, supplies, demands), corners, strict=True):
        top, left = top + random.randrange(3), left + random.randrange(3)
        cells |= {(top + row, left + column): cell for (row, column), cell in block.items()}
    return cells, (costs, dict(zip(mills, supply, strict=True)), dict(zip(shops, demand, strict=True)))


def contents(problem):
    game = game_of(problem)
    sources, targets = game.sources, game.targets
    ends = zip(sources.node, targets.node, -targets.utility, strict=True)
    costs = {(sources.names[source], targets.names[target]): cost for source, target, cost in ends}
    return (
        costs,
        dict(zip(sources.names, sources.high, strict=True)),
        dict(zip(targets.names, targets.low, strict=True)),
    )


def read_or_follow_the_advice(file):
    try:
        return rot_net.load(file), False
    except rot_net.InputError as refusal:
        words = shlex.split(re.search(r"rot-net solve (.*)", str(refusal))[1])
        ranges = {flag[2:]: cells for flag, cells in zip(words[1::2], words[2::2], strict=True)}
        return rot_net.load(words[0], **ranges), True


@pytest.mark.moderate
def test_scattered_blocks_are_read_rightly_or_refused_with_the_ranges_that_do(tmp_path):
    refused = 0
    for seed in range(400):
        cells, problem = scattered(Random(seed))
        with (tmp_path / "plan.csv").open("w") as file:
            csv.writer(file).writerows([cells.get((row, column), "") for column in range(24)] for row in range(36))
        read, was_refused = read_or_follow_the_advice(tmp_path / "plan.csv")
        assert contents(read) == problem, seed
        refused += was_refused
    assert refused < 40


def test_columns_headed_supply_and_demand_beside_the_costs_need_no_flag():
    assert rot_net.solve(rot_net.load(INPUTS / "two-columns.xlsx")).value == pytest.approx(3060)


ROWS = [["x", "y", None, "need"], [1, 3, "A", 6], [4, 2, "B", 7], [], [9, 5]]
RANGES = {"costs": "A2:B3", "supply": "A5:B5", "demand": "D2:D3"}
PROBLEM = {("x", "A"): 1, ("x", "B"): 4, ("y", "A"): 3, ("y", "B"): 2}, {"x": 9, "y": 5}, {"A": 6, "B": 7}


@pytest.fixture
def table(tmp_path):
    with (tmp_path / "t.csv").open("w") as file:
        csv.writer(file).writerows(ROWS)
    return tmp_path / "t.csv"


def test_ranges_read_csv_and_xls_and_say_which_way_round_the_matrix_is(table, tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Plan")
    for row, cells in enumerate(ROWS):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell)
    book.save(tmp_path / "t.xls")
    assert contents(rot_net.load(table, **RANGES)) == contents(rot_net.load(tmp_path / "t.xls", **RANGES)) == PROBLEM


def test_ranges_name_their_sheets_and_amounts_are_matched_by_label(tmp_path):
    book = Workbook()
    for title, rows in {"Week 1": ROWS[:3], "Mills": [["y", 5], ["x", 9]]}.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    problem = rot_net.load(tmp_path / "t.xlsx", costs="'Week 1'!$A$2:$B$3", supply="Mills!B1:B2", demand="d2:d3")
    assert contents(problem) == PROBLEM


@pytest.mark.moderate
def test_maximize_and_assign_go_with_ranges(table):
    assert cli_json("solve", table, "--costs", "A2:B3", "--assign")["value"] == 3
    assert cli_json("solve", table, "--costs", "A2:B3", "--assign", "--maximize")["value"] == 7


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"costs": "A2-B3"}, "no range of cells"),
        ({"costs": None}, "need --costs"),
        ({"supply": "A5:C5"}, "do not fit 3 in the supply A5:C5"),
        ({"supply": "A4:B5"}, "one row or of one column"),
        ({"supply": "A3:B3"}, "overlaps the costs"),
        ({"supply": "A6:B6"}, "cell A6: the supply is missing"),
        ({"supply": "Other!A5:B5"}, "has no sheets"),
        ({"costs": "A1:B2"}, "cell B1: cost must be a finite number"),
    ],
)
def test_bad_range_is_refused(table, changes, said):
    with pytest.raises(rot_net.InputError, match=said):
        rot_net.load(table, **RANGES | changes)


@pytest.mark.moderate
def test_refusal_shows_the_blocks_and_a_command_that_runs(table):
    done = cli("solve", table)
    assert (done.returncode, "A2:B3 (2×2)" in done.stderr) == (2, True)
    assert cli_json(*shlex.split(done.stderr.partition("rot-net ")[2]))["value"] == 24


@pytest.mark.parametrize(
    ("name", "text", "kind"),
    [
        ("m.lp", "Minimize\n obj: 2 x + y\nSubject To\n c: x + y >= 1\nEnd\n", "LP format"),
        ("m.mps", "NAME T\nROWS\n N COST\nCOLUMNS\n X COST 1\nENDATA\n", "MPS format"),
        ("m.dat", "data;\nset I := a b;\nparam s := a 1 b 2;\n", "AMPL"),
        ("m.txt", "set I := a b;\nparam s := a 1\n b 2;\n", "AMPL"),
        ("m.max", "c flow\np max 2 1\nn 1 s\nn 2 t\na 1 2 5\n", 'DIMACS file of the kind "max"'),
    ],
)
def test_file_of_another_kind_is_named_for_what_it_is(tmp_path, name, text, kind):
    (tmp_path / name).write_text(text)
    with pytest.raises(rot_net.InputError, match=kind):
        rot_net.load(tmp_path / name)


@pytest.mark.parametrize("header", ["remark", "how"])
def test_free_text_is_never_the_targets(tmp_path, header):
    (tmp_path / "t.csv").write_text((INPUTS / "journeys.csv").read_text().replace("remark", header))
    assert rot_net.load(tmp_path / "t.csv", columns={"cost": "time"}, assign=True).targets[0] == "K000"


def test_line_past_the_limit_of_columns_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(sheets, "MOST_COLUMNS", 50)
    (tmp_path / "t.csv").write_text("a,b\n1,2\n" + "1," * 60 + "\n3,4\n")
    with pytest.raises(rot_net.InputError, match="row 3: it is past the limit of 50 columns"):
        rot_net.load(tmp_path / "t.csv")


@pytest.mark.parametrize(("name", "row", "value"), [("stacked", 6, 2838), ("captions", 10, 2838), ("gaps", 3, 3178)])
def test_an_empty_row_within_a_block_is_closed_up(name, row, value, tmp_path):
    book = load_workbook(INPUTS / f"{name}.xlsx", data_only=True)
    book.active.insert_rows(row)
    book.save(tmp_path / "parted.xlsx")
    assert rot_net.solve(tmp_path / "parted.xlsx").value == pytest.approx(value)

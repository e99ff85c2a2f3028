"""Files that could be read as another problem than the one that they hold."""

import inspect
import logging
import re
import zipfile

import pytest
import xlwt
from odf import table as ods
from odf.opendocument import OpenDocumentSpreadsheet
from odf.text import P
from openpyxl import Workbook

import rot_net
from rot_net.prepare.flags import TABLES, flags_of
from rot_net.prepare.inputs import Input
from tests.files.test_inputs import COSTS, ROWS, TABLEAU, solved
from tests.files.test_solver_models import save_model, small
from tests.helpers import INPUTS

LIST = "from,to,cost,capacity,supply,demand\nx,A,1,9,9,6\nx,B,4,8,9,7\ny,A,3,7,5,6\ny,B,2,6,5,7\n"
SWAPPED = {"source": "to", "target": "from", "supply": "demand", "demand": "supply"}


@pytest.fixture(autouse=True)
def keep_notes(caplog):
    caplog.set_level(logging.INFO, "rot_net")


def with_saved_value_changed(original, path, index):
    """A copy in which one formula's saved value is higher by 1. Returns that cell."""
    with zipfile.ZipFile(original) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            content = old.read(name).decode()
            if name == "xl/worksheets/sheet1.xml":
                found = list(re.finditer(r'<c r="(\w+)"[^>]*><f[^>]*>[^<]*</f><v>([^<]+)</v>', content))[index]
                content = f"{content[: found.start(2)]}{float(found[2]) + 1}{content[found.end(2) :]}"
            new.writestr(name, content)
    return found[1]


@pytest.mark.parametrize("index", [0, 1, 2, -2, -1])
def test_reading_that_disagrees_with_a_saved_value_is_refused(tmp_path, index):
    cell = with_saved_value_changed(INPUTS / "postcodes.xlsx", tmp_path / "m.xlsx", index)
    with pytest.raises(rot_net.InputError, match=f"cell {cell}: .* but was saved as"):
        rot_net.load(tmp_path / "m.xlsx")


def test_constraint_that_finds_no_variable_is_refused_if_a_node_is_left_unlimited(tmp_path):
    with pytest.raises(rot_net.InputError, match="cell E2: its constraint involves no variable cell"):
        rot_net.load(small(tmp_path, {"E2": '=SUMIF(H1:I1,"Ely",C2:D2)'}))


def test_spare_constraint_with_no_variable_is_said(tmp_path, caplog):
    assert rot_net.solve(rot_net.load(small(tmp_path, {"H1": 3}, [("$H$1", 1, 4)]))).value == 24
    assert "the constraint on H1 involves no variable cell" in caplog.text


@pytest.mark.parametrize(
    ("settings", "value"),
    [
        ({"more": [("$C$1:$D$2", 4, '"integer"')], "rlx": 1}, 25),
        ({"more": [("$C$1:$D$2", 4, '"integer"')], "rlx": 2}, 26),
        ({"more": [("$C$1:$D$2", 5, '"binary"')], "rlx": 1}, None),
        ({"int": 1}, 26),
        ({"int": 0}, 25),
    ],
)
def test_solvers_integer_settings_are_followed(tmp_path, settings, value):
    result = rot_net.solve(small(tmp_path, {"F2": 4.5}, **settings))
    assert result.value == value if value else result.status == "infeasible"


@pytest.mark.parametrize(
    "content",
    [
        "3\n4 1\n3 2 0 5\n3 2 2\n",
        " 3\n 4 1 3 2 0 5 3 2 2\n",
        "3 3\n4 1 3 2\n0 5 3 2\n2\n",
        "3\n4 1 3\n2 0 5\n3 2 2\n",
        "3\n1 2 1\n2 1 2\n3 3 2\n1 1 4\n",
    ],
)
def test_assignment_that_starts_with_its_size_is_read_by_it(tmp_path, content):
    assert solved(tmp_path, content, "t.txt", assign=True).value == 5


@pytest.mark.parametrize("content", ["3\n4 1 3 2\n0 5 3 2\n", "4 1 3\n2 0\n3 2 2\n", "3\n4 1 3\n2 7 5\n3 2 2 8\n"])
def test_numbers_that_make_no_matrix_are_refused(tmp_path, content):
    with pytest.raises(rot_net.InputError, match="size"):
        solved(tmp_path, content, "t.txt", assign=True)


@pytest.mark.parametrize("content", ["from,to,cost\nx,A,1\ny,A,2\n", "from,to,cost,supply\nx,A,1,5\ny,A,2,5\n"])
def test_costs_with_no_demands_are_refused(tmp_path, content):
    with pytest.raises(rot_net.InputError, match=r"costs but no demands.*--targets"):
        solved(tmp_path, content)


def test_lanes_are_solved_once_they_have_their_amounts():
    amounts = {"sources": INPUTS / "lanes-mills.csv", "targets": INPUTS / "lanes-shops.csv"}
    result = rot_net.solve(rot_net.load(INPUTS / "lanes.csv", **amounts))
    assert result.status == "solved"
    assert result.value > 0


def save_merged(path, row, left):
    """ROWS, with one cell merged with the next on its right."""
    rows = [list(cells) for cells in ROWS]
    rows[row][left + 1] = None
    if path.suffix == ".xlsx":
        book = Workbook()
        for cells in rows:
            book.active.append(cells)
        book.active.merge_cells(None, row + 1, left + 1, row + 1, left + 2)
    elif path.suffix == ".xls":
        book = xlwt.Workbook()
        sheet = book.add_sheet("Costs", cell_overwrite_ok=True)
        for number, cells in enumerate(rows):
            for column, cell in enumerate(cells):
                sheet.write(number, column, cell)
        sheet.merge(row, row, left, left + 1)
    else:
        book = OpenDocumentSpreadsheet()
        book.spreadsheet.addElement(table := ods.Table(name="Costs"))
        for number, cells in enumerate(rows):
            table.addElement(line := ods.TableRow())
            for column, cell in enumerate(cells):
                span = 2 if (number, column) == (row, left) else 1
                line.addElement(written := ods.TableCell(valuetype="string", numbercolumnsspanned=span))
                written.addElement(P(text=str(cell or "")))
    book.save(str(path))
    return path


@pytest.mark.parametrize("suffix", ["xlsx", "xls", "ods"])
def test_merged_cost_holds_for_each_cell_and_a_merged_demand_is_refused(tmp_path, suffix):
    assert rot_net.solve(save_merged(tmp_path / f"cost.{suffix}", row=1, left=1)).value == 17
    with pytest.raises(rot_net.InputError, match="merged cells B4:C4"):
        rot_net.load(save_merged(tmp_path / f"demand.{suffix}", row=3, left=1))


@pytest.mark.parametrize(
    ("content", "reading", "said"),
    [
        (LIST, {"columns": {"cost": "capacity", "capacity": "cost"}}, "--column cost=capacity contradicts the header"),
        (LIST, {"columns": SWAPPED}, "--column source=to contradicts the header"),
        (LIST, {"amounts": "first"}, "--amounts has no effect"),
        (LIST, {"capacity_of": "sources"}, "--capacity-of has no effect"),
        (TABLEAU, {"amounts": "first"}, "--amounts has no effect: it contradicts the labels"),
        (TABLEAU, {"supplier": "A"}, "--supplier has no effect"),
        ("Freight cost" + TABLEAU, {"maximize": True}, "--maximize contradicts"),
        ("Profit" + TABLEAU, {}, "Is --maximize missing?"),
        ("\ufeff" + TABLEAU, {"encoding": "cp1251"}, "--encoding has no effect"),
    ],
)
def test_flag_that_contradicts_the_file_is_said(tmp_path, caplog, content, reading, said):
    solved(tmp_path, content, **reading)
    assert said in caplog.text


def test_flags_that_agree_with_the_file_draw_no_remark(tmp_path, caplog):
    solved(tmp_path, TABLEAU, amounts="last")
    solved(tmp_path, LIST, columns={"cost": "cost"}, capacity_of="edges")
    assert not re.search("contradicts|no effect", caplog.text)


def test_swapped_tables_of_amounts_are_said(tmp_path, caplog):
    (tmp_path / "s.csv").write_text("name,supply\nx,9\ny,5\n")
    (tmp_path / "d.csv").write_text("name,demand\nA,6\nB,7\n")
    solved(tmp_path, COSTS, sources=tmp_path / "d.csv", targets=tmp_path / "s.csv")
    assert 'd.csv is read as the sources, but its header says "demand"' in caplog.text


def test_code_fence_is_no_node(tmp_path):
    (tmp_path / "s.csv").write_text("```csv\nname,supply\nx,9\ny,5\n```\n")
    (tmp_path / "d.csv").write_text("name,demand\nA,6\nB,7\n")
    (tmp_path / "e.csv").write_text("from,to,cost\nx,A,1\ny,B,2\n")
    problem = rot_net.load(tmp_path / "e.csv", sources=tmp_path / "s.csv", targets=tmp_path / "d.csv")
    assert problem.sources == ["x", "y"]


def test_model_with_no_saved_values_is_said_to_be_unchecked(tmp_path, caplog):
    rot_net.load(INPUTS / "postcodes.xlsx")
    assert "not checked" not in caplog.text
    rot_net.load(small(tmp_path))
    assert "not checked against saved values" in caplog.text


def test_model_that_tables_of_amounts_replace_is_said_to_be_unread(tmp_path, caplog):
    book = Workbook()
    for cells in ROWS[:3]:
        book.active.append(cells[:3])
    save_model(book.active, "$E$2:$F$3", "$G$1", []).save(tmp_path / "m.xlsx")
    (tmp_path / "s.csv").write_text("name,supply\nx,9\ny,5\n")
    (tmp_path / "d.csv").write_text("name,demand\nA,6\nB,7\n")
    rot_net.load(tmp_path / "m.xlsx", sources=tmp_path / "s.csv", targets=tmp_path / "d.csv")
    assert "its Solver model is not read" in caplog.text


def test_load_takes_every_reading_flag_of_the_command():
    flags = {name for name, flag in flags_of(Input).items() if flag.panel == TABLES}
    keywords = set(inspect.signature(rot_net.load).parameters) - {"path"}
    assert keywords == flags - {"column"} | {"columns"}


def test_load_takes_a_sheet(tmp_path, caplog):
    rot_net.load(small(tmp_path, titles=("May", "June")), sheet="june")
    assert "model on June" in caplog.text
    with pytest.raises(rot_net.InputError, match=r"--sheet: .* is not a workbook"):
        solved(tmp_path, TABLEAU, sheet="June")

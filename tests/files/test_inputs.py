"""Files as planners keep them."""

import json

import numpy as np
import pandas as pd
import pytest
import xlwt
from odf import table as ods
from odf.opendocument import OpenDocumentSpreadsheet
from odf.text import P
from openpyxl import Workbook, load_workbook

import rot_net
from tests.helpers import INPUTS, cli, near, problem_from

EXPECTED = json.loads((INPUTS / "expected.json").read_text())
ROWS = [[None, "A", "B", "Supply"], ["x", 1, 4, 9], ["y", 3, 2, 5], ["Demand", 6, 7, None]]  # costs 24


def solved(tmp_path, content, name="t.csv", **reading):
    (tmp_path / name).write_text(content)
    return rot_net.solve(rot_net.load(tmp_path / name, **reading))


def loaded(name, flags):
    """The input, opened as the command opens it."""
    return problem_from(INPUTS / name, *(INPUTS / flag if flag.endswith(".csv") else flag for flag in flags))


# Where an input may be either solved or refused, these are the ones that we refuse.
REFUSED = {
    "solver-fixed-charge.xlsx": "cell B19:",
    "negative-floor.xlsx": "cell B6: Solver may take it down to",
    "opening-costs.xlsx": "as fixed charges do",
    "carriage.lp": "a linear program in LP format",
    "lanes.csv": "costs but no demands.*--sources",
    "arcs/latitudes.csv": "costs but no demands",
    "arcs/date.xls": "cost must be a finite number",
    "two-columns.xlsx": "A tableau has its supply down one column",
}


@pytest.mark.parametrize("name", [name for name in EXPECTED if name not in REFUSED])
def test_input_gives_its_expected_answer(name):
    expected = EXPECTED[name]
    problem = loaded(name, expected["flags"])
    result = rot_net.solve(problem)
    assert (result.status, result.value) == ("solved", pytest.approx(expected["value"], rel=expected.get("within", 0)))
    assert not expected.get("whole") or not (result.amounts % 1).any()
    assert problem.sources == expected.get("source_names", problem.sources)


@pytest.mark.parametrize("name", REFUSED)
def test_input_is_refused_with_its_cause(name):
    expected = EXPECTED[name]
    with pytest.raises(rot_net.InputError, match=REFUSED[name]) as refusal:
        loaded(name, expected["flags"])
    assert expected.get("refused_naming", expected.get("or_refused_naming")) in str(refusal.value)


COSTS, PLAN = ",A,B\nx,1,4\ny,3,2\n", ",A,B,Supply\nx,6,2,9\ny,0,5,5\nDemand,6,7\n"
TABLEAU = ",A,B,Supply\nx,1,4,9\ny,3,2,5\nDemand,6,7\n"
FORMS = {
    "plan below": COSTS + "\n" + PLAN,
    "plan above": PLAN + "\n" + COSTS,
    "empty plan": COSTS + "\n,A,B,Supply\nx,0,0,9\ny,0,0,5\nDemand,6,7\n",
    "plan with its own amounts": TABLEAU + "\n" + PLAN,
    "plan beside": ",A,B,,,A,B,Supply\nx,1,4,,x,6,2,9\ny,3,2,,y,0,5,5\n,,,,Demand,6,7\n",
    "costs in another order": ",B,A\ny,2,3\nx,4,1\n\n" + PLAN,
    "bare plan below": TABLEAU + "\n,A,B,Total\nx,6,2,8\ny,0,5,5\n",
    "labels after the supply": "Supply,,A,B\n9,x,1,4\n5,y,3,2\n,Demand,6,7\n",
    "labels after the costs": "A,B,,Supply\n1,4,x,9\n3,2,y,5\n6,7,Demand,\n",
    "a gap before the labels": "Supply,B,,A,\n9,4,,1,x\n5,2,,3,y\n,7,,6,Demand\n",
    "remarks in the margin too": ",A,B,Note,Supply\nx,1,4,ok,9\ny,3,2,ok,5\nDemand,6,7,ok\n",
    "dashes for units": TABLEAU.replace("x,", ",-,-,-\nx,"),
    "costs with unknown amounts": "from,to,cost,s,d\nx,A,1,9,6\nx,B,4,9,7\ny,A,3,5,6\ny,B,2,5,7\n",
    "a column of remarks": ",Town,A,B,Supply\nx,Ely,1,4,9\ny,Rye,3,2,5\nDemand,,6,7\n",
    "totals before the demand": TABLEAU.replace("Demand", "Total,4,6,14\nDemand"),
    "longer margins": TABLEAU.replace("Supply", "Plant capacity").replace("Demand", "Weekly demand"),
    "numbers as labels": ",1,2,\n1,1,4,9\n2,3,2,5\n,6,7,\n",
    "unknown headers": "Lager,Laden,Satz,Vorrat,Bedarf\nx,A,1,9,6\nx,B,4,9,7\ny,A,3,5,6\ny,B,2,5,7\n",
    "units in a list": "from,to,cost,supply,demand\n,,$,t,t\nx,A,1,9,6\nx,B,4,9,7\ny,A,3,5,6\ny,B,2,5,7\n",
    "names in the middle": "Depot stock,Depot name,Road freight,Shop name,Shop order\n"
    "9,x,1,A,6\n9,x,4,B,7\n5,y,3,A,6\n5,y,2,B,7\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_form_gives_the_same_answer(tmp_path, form):
    assert solved(tmp_path, FORMS[form]).value == 24


@pytest.mark.parametrize(
    "costs", ["B,A,\n4,1,x\n2,3,y\n", ",A,B,Remarks\nx,1,4,ok\ny,3,2,ok\n", "Details,Values\n" + COSTS]
)
def test_matrix_is_found_by_the_names_in_the_other_tables(tmp_path, costs):
    (tmp_path / "s.csv").write_text("plant,supply\n,t\nx,9\ny,5\nTotal,14\n")
    (tmp_path / "d.csv").write_text("shop,demand\nA,6\nB,7\n")
    assert solved(tmp_path, costs, sources=tmp_path / "s.csv", targets=tmp_path / "d.csv").value == 24


@pytest.mark.parametrize("cell", ["NaN", "#DIV/0!", "about 5"])
def test_broken_first_cost_does_not_make_labels_of_its_row_and_column(tmp_path, cell):
    with pytest.raises(rot_net.InputError, match="row 1, column 1"):
        solved(tmp_path, f"{cell},7,3\n8,0,5\n3,2,2\n", assign=True)


@pytest.mark.parametrize(
    ("content", "said", "answer", "value"),
    [
        (TABLEAU + "\n,A,B\nx,2,8\ny,6,4\n", "--table 1", {"table": 2}, 48),
        (
            "a,b,km,mins,s,d\nx,A,1,5,9,6\nx,B,4,9,9,7\ny,A,3,1,5,6\ny,B,2,2,5,7\n",
            '--column "cost=km"',
            {"columns": {"cost": "km"}},
            24,
        ),
        ("4,1,3\n2,0,5\n3,2,2\n", "--assign", {"assign": True}, 5),
        (",1,2\n1,1,4\n2,3,2\n", "--assign", {"assign": True}, 3),
    ],
)
def test_doubt_names_the_flag_that_settles_it(tmp_path, content, said, answer, value):
    with pytest.raises(rot_net.InputError, match=said):
        solved(tmp_path, content)
    assert solved(tmp_path, content, **answer).value == value


@pytest.mark.parametrize(
    ("content", "pairs", "value"),
    [
        ("1,9,9\n9,9,2\n", 2, 3),
        ("1,9\n9,9\n9,2\n", 2, 3),
        (",A,B\nx,1,50\ny,9,-\n", 2, 59),
        (",A,B,C\nx,1,-,-\ny,2,-,-\nz,9,5,4\n", 2, 5),
    ],
)
def test_assignment_makes_as_many_pairs_as_it_can(tmp_path, content, pairs, value):
    result = solved(tmp_path, content, assign=True)
    assert (sorted(result.amounts[result.amounts > 0]), result.value) == ([1] * pairs, value)


@pytest.mark.parametrize("matrix", [COSTS, ",x,y\nB,4,2\nA,1,3\n"])
def test_matrix_is_matched_with_its_amounts_by_label(tmp_path, matrix):
    (tmp_path / "s.csv").write_text("y,5\nx,9\n")
    (tmp_path / "d.csv").write_text("Shop name,Shop order\nB,7\nA,6\n")
    tables = {"sources": tmp_path / "s.csv", "targets": tmp_path / "d.csv"}
    assert solved(tmp_path, matrix, **tables).value == 24
    with pytest.raises(rot_net.InputError, match='unknown target "C"'):
        solved(tmp_path, matrix.replace("B", "C"), **tables)


def test_xls_and_ods_are_read(tmp_path):
    old, document = xlwt.Workbook(), OpenDocumentSpreadsheet()
    sheet, table = old.add_sheet("Costs"), ods.Table(name="Costs")
    for number, cells in enumerate(ROWS):
        table.addElement(row := ods.TableRow())
        for column, cell in enumerate(cells):
            sheet.write(number, column, cell)
            kind = (
                {}
                if cell is None
                else {"valuetype": "string"}
                if isinstance(cell, str)
                else {"valuetype": "float", "value": cell}
            )
            row.addElement(written := ods.TableCell(**kind))
            written.addElement(P(text=cell or ""))
    document.spreadsheet.addElement(table)
    old.save(tmp_path / "t.xls")
    document.save(str(tmp_path / "t.ods"))
    assert [rot_net.solve(f"{tmp_path}/t.{suffix}").value for suffix in ("xls", "ods", "ods#costs")] == [24] * 3


FRAME = pd.DataFrame([[4, 6, 9], [5, 3, 7]], index=["b", "a"], columns=["z", "x", "y"])
AMOUNTS = {"supply": {"a": 30, "b": 80}, "demand": {"x": 40, "y": 20, "z": 45}}


@pytest.mark.parametrize(
    "cost",
    [FRAME, FRAME.T.to_dict(), FRAME.stack().to_dict(), FRAME.stack()],
    ids=["frame", "nested", "pairs", "stacked"],
)
@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_labelled_data_is_matched_by_label(cost, kind):
    result = rot_net.solve(rot_net.Problem(cost, **{key: kind(value) for key, value in AMOUNTS.items()}))
    assert (result.value, result.plan_frame().loc["b", "z"], result.edges_frame().amount.sum()) == (510, 45, 105)
    assert result.prices_frame().set_index("node").price["a"] == -3


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"supply": {"a": 1, "c": 2}}, 'unknown source "c"'),
        ({"demand": {"x": 1, "y": 2}}, 'no value for the target "z"'),
    ],
)
def test_label_with_no_match_is_named(change, said):
    with pytest.raises(rot_net.InputError, match=said):
        rot_net.Problem(FRAME, **AMOUNTS | change)


def test_unlabelled_data_still_goes_by_position_and_a_budget_may_name_some_targets():
    plain = rot_net.Problem(pd.DataFrame(FRAME.to_numpy()), supply=pd.Series([80, 30]), demand=[45, 40, 20])
    assert (rot_net.solve(plain).value, plain.sources) == (510, ["s1", "s2"])
    attacked = rot_net.solve(rot_net.Problem(FRAME, **AMOUNTS, attack_budget={"y": 4}, capacity=FRAME.iloc[::-1] * 99))
    assert (attacked.attacked, attacked.value > 510) == (["y"], True)


@pytest.mark.moderate
def test_plan_xlsx_keeps_names_as_text_and_never_replaces_the_users_file(tmp_path):
    rot_net.Problem(np.array([[1, 4], [3, 2]]), supply=[9, 5], demand=[6, 7], sources=["=1+1", "#N/A"]).save(
        tmp_path / "t.toml"
    )
    Workbook().save(tmp_path / "plan.xlsx")
    own = (tmp_path / "plan.xlsx").read_bytes()
    for _ in range(2):
        assert "plan-2.xlsx" in cli("solve", tmp_path / "t.toml", "--out", tmp_path).stderr
    book = load_workbook(tmp_path / "plan-2.xlsx")
    assert book.sheetnames == ["Plan", "List", "Shadow prices", "Reduced costs", "Summary"]
    assert [(cell.value, cell.data_type) for cell in book["Plan"]["A"][1:3]] == [("=1+1", "s"), ("#N/A", "s")]
    assert (book["Plan"]["B2"].value, book["Summary"]["B2"].value, (tmp_path / "plan.xlsx").read_bytes()) == (
        6,
        near(24),
        own,
    )

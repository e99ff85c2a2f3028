"""Fixed charges and several products are refused with that cause, wherever they are written."""

import pytest
from openpyxl import Workbook

import rot_net
from tests.files.test_solver_models import save_model
from tests.helpers import INPUTS

LIST = "source,target,cost,supply,demand,{}\nA,X,1,10,4,{}\nB,Y,2,10,5,{}\n"
NODES = 'sources = [{ name = "A", max = 9 }]\ntargets = [{ name = "X", demand = 2 }]\n'
EDGE = NODES + 'edges = [{ source = "A", target = "X", cost = 1, KEY = 3 }]'
CHARGES = "has no fixed charges"
PRODUCTS = "several products"


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.csv", LIST.format("fixed_cost", 0, 50), CHARGES),
        ("a.csv", LIST.format("Set-up costs ($)", 20, 50), CHARGES),
        ("a.csv", LIST.format("Product", "coal", "ore"), PRODUCTS),
        ("a.csv", ",X,Y,Supply,Fixed cost\nA,1,2,10,50\nB,3,1,10,60\nDemand,4,5,,\n", CHARGES),
        ("a.csv", ",X,Y,Fixed cost,Supply\nA,1,2,50,10\nB,3,1,60,10\nDemand,4,5,,\n", CHARGES),
        ("a.toml", EDGE.replace("KEY", "fixed_cost"), CHARGES),
        ("a.toml", EDGE.replace("KEY", "product"), PRODUCTS),
        ("a.toml", NODES + 'edges = "edges.csv"', PRODUCTS),
    ],
)
def test_column_is_refused_with_its_cause(tmp_path, name, text, cause):
    (tmp_path / "edges.csv").write_text("source,target,cost,product\nA,X,1,coal\n")
    (tmp_path / name).write_text(text)
    with pytest.raises(rot_net.InputError, match=cause):
        rot_net.load(tmp_path / name)


@pytest.mark.parametrize("column", [("fixed_cost", 0, ""), ("product", "coal", "Coal")])
def test_column_that_changes_nothing_is_ignored(tmp_path, column):
    (tmp_path / "a.csv").write_text(LIST.format(*column))
    assert rot_net.solve(tmp_path / "a.csv").value == 14


@pytest.mark.parametrize("name", ["solver-fixed-charge.xlsx", "opening-costs.xlsx"])
def test_solver_model_is_refused_with_its_cause(name):
    with pytest.raises(rot_net.InputError, match="fixed charges"):
        rot_net.load(INPUTS / name)


def test_solver_model_whose_products_share_routes_is_refused_with_its_cause(tmp_path):
    sheet = Workbook().active
    sheet.append(["Coal", "X", "Y", "Out", "Ore", "X", "Y", "Out"])
    sheet.append(["A", 0, 0, "=SUM(B2:C2)", "A", 0, 0, "=SUM(F2:G2)"])
    sheet.append(["B", 0, 0, "=SUM(B3:C3)", "B", 0, 0, "=SUM(F3:G3)"])
    sheet.append(["In", "=SUM(B2:B3)", "=SUM(C2:C3)", None, "In", "=SUM(F2:F3)", "=SUM(G2:G3)"])
    sheet.append(["Cost", "=SUM(B2:C3)+SUM(F2:G3)", "A to X", "=B2+F2"])
    limits = [("$D$2:$D$3", 1, 6), ("$H$2:$H$3", 1, 6), ("$B$4:$C$4", 3, 4), ("$F$4:$G$4", 3, 4), ("$D$5", 1, 5)]
    save_model(sheet, "$B$2:$C$3,'Sheet'!$F$2:$G$3", "$B$5", limits).save(tmp_path / "products.xlsx")
    with pytest.raises(rot_net.InputError, match=PRODUCTS):
        rot_net.load(tmp_path / "products.xlsx")

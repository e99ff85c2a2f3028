"""Which side of a Solver model supplies."""

import logging

import pytest
from openpyxl import Workbook

import rot_net
from tests.files.test_solver_models import save_model
from tests.helpers import cli

AT_MOST, EQUAL, AT_LEAST = 1, 2, 3
ROWS = ["Ely", "Rye"]
COLUMNS = ["Bath", "York"]


@pytest.fixture
def model(tmp_path):
    def saved(relations=(EQUAL, EQUAL), headings=(None, None)):
        """Each pair is for the rows and then the columns."""
        book = Workbook()
        for row in (
            [None, *COLUMNS, None, headings[0]],
            [ROWS[0], 0, 0, "=B2+C2", 9],
            [ROWS[1], 0, 0, "=B3+C3", 4],
            [None, "=B2+B3", "=C2+C3"],
            [headings[1], 6, 7],
            ["=B2+4*C2+3*B3+2*C3"],
        ):
            book.active.append(row)
        constraints = [("$D$2:$D$3", relations[0], "$E$2:$E$3"), ("$B$4:$C$4", relations[1], "$B$5:$C$5")]
        save_model(book.active, "$B$2:$C$3", "$A$6", constraints).save(tmp_path / "m.xlsx")
        return tmp_path / "m.xlsx"

    return saved


@pytest.fixture(autouse=True)
def keep_notes(caplog):
    caplog.set_level(logging.INFO, "rot_net")


@pytest.mark.parametrize(
    ("relations", "headings", "sources"),
    [
        ((EQUAL, EQUAL), ("Supply", "Demand"), ROWS),
        ((EQUAL, EQUAL), ("Demand", "Supply"), COLUMNS),
        ((EQUAL, EQUAL), ("Units required", None), COLUMNS),
        ((EQUAL, EQUAL), (None, "Capacity"), COLUMNS),
        ((AT_MOST, AT_LEAST), (None, None), ROWS),
        ((AT_LEAST, AT_MOST), (None, None), COLUMNS),
        ((EQUAL, AT_MOST), ("Supply", "Capacity"), ROWS),
    ],
)
def test_labels_and_relations_prove_the_side(model, caplog, relations, headings, sources):
    problem = rot_net.load(model(relations, headings)).with_attack({"*": 1})
    assert problem.sources == sources
    assert "it is a guess" not in caplog.text


CONFLICTS = [
    ("Shop", None),
    ("Capacity", "Stock"),
    ("Storage capacity", "Units available"),
    ("Supply", "Supplied"),
    ("Shop", "Market"),
]


@pytest.mark.parametrize("doubt", [{}, *({"relations": (AT_MOST, EQUAL), "headings": one} for one in CONFLICTS)])
def test_guess_is_said_and_solved_but_not_attacked(model, caplog, doubt):
    problem = rot_net.load(model(**doubt))
    assert "it is a guess that the sources are Ely and Rye" in caplog.text
    assert rot_net.solve(problem).value == 26
    for attack in ({"budgets": {"*": 1}}, {"budgets": {"Bath": 1}}, {"report_noise": {"Bath": 1}, "detection": 0.5}):
        with pytest.raises(rot_net.InputError, match='--supplier "Ely" or --supplier "Bath"'):
            problem.without_attack().with_attack(**attack)


@pytest.mark.parametrize(("supplier", "sources"), [("rye", ROWS), ("York", COLUMNS), ("B4", COLUMNS)])
def test_supplier_settles_a_guess(model, caplog, supplier, sources):
    assert rot_net.load(model(), supplier=supplier).with_attack({"*": 1}).sources == sources
    assert "it is a guess" not in caplog.text


def test_supplier_that_contradicts_the_sheet_is_followed_and_said(model, caplog):
    assert rot_net.load(model(headings=("Supply", "Demand")), supplier="York").sources == COLUMNS
    assert "--supplier contradicts the sheet" in caplog.text


def test_unknown_supplier_is_refused(model):
    with pytest.raises(rot_net.InputError, match=r'--supplier: unknown node "Yrok".*York'):
        rot_net.load(model(), supplier="Yrok")


@pytest.mark.slow
def test_command_asks_before_it_attacks_a_guess(model):
    asked = cli("solve", model(), "--attack", "*=1")
    assert asked.returncode == 2
    assert "--supplier" in asked.stderr
    assert cli("solve", model(), "--attack", "Ely=1", "--supplier", "Bath").returncode == 0

"""Our calculator against LibreOffice Calc, on seeded cells and formulas."""

import shutil
import subprocess
from datetime import date, datetime, time, timedelta
from random import Random

import numpy as np
import pytest
from openpyxl import Workbook

import rot_net
from rot_net.files.excel.book import open_book
from rot_net.files.excel.calculator import Calculator
from tests.files.test_solver_models import random_workbook

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("soffice"), reason="LibreOffice Calc is not installed"),
]

NUMBERS = [0, 1, -2, 0.5, 0.75, 3.3, 999, 1000, 4210]
TEXTS = ["a", "A", "ab", "a*", "a?", "a~", "b", "[a]", "North", "04210", "4210", "1E3", "50%", " a"]
MOMENTS = [date(2024, 3, 1), datetime(2024, 3, 1, 18), time(8), time(12), timedelta(hours=30)]
CELLS = [*NUMBERS, *TEXTS, *MOMENTS, True, False, None, None]
OPERANDS = [".5", "50%", "1E3", "1", "0", "-2", "04210", "4210", "TRUE", "2024-03-01", "8:00", "a", "north"]
PATTERNS = ["", "*", "?", "a*", "a~*", "a?", "a~?", "a~~", "*a*", "[a]", "4*"]
CRITERIA = [
    *(f'"{sign}{operand}"' for sign in ("", "=", "<>", "<", ">", "<=", ">=") for operand in OPERANDS),
    *(f'"{sign}{pattern}"' for sign in ("", "=", "<>") for pattern in PATTERNS),
    *("TRUE", "FALSE", "0", "1", "4210", "1.1*3", "Z1"),
]
SIGNS = ["=", "<>", "<", ">", "<=", ">="]
# Column A has every kind of cell, B has powers of two, and C has all but text. Z is blank.
EVERY, WEIGHTS, AMOUNTS = (f"{column}1:{column}{len(CELLS)}" for column in "ABC")
FIXED = [
    *(f"COUNTIF({EVERY},{criterion})" for criterion in CRITERIA),
    *(f"SUMIF({EVERY},{criterion},{WEIGHTS})" for criterion in CRITERIA),
    *(f"{left}{sign}{right}" for sign in SIGNS for left, right in (("1.1*3", "3.3"), ("0.1+0.2-0.3", "0"))),
    *("PRODUCT(Z1:Z3)", "PRODUCT(Z1,Z2)", "PRODUCT(Z1,3)", "ROUND(1.005,2)", "ROUND(-2.5,0)", "ROUND(1250,-2)"),
    *("ROUND(0.49999999999,0)", "ROUND(2.675,2)", "TRUE()+TRUE()", "TRUE=1", '"50%"*2', '"8:00"*3', "-2^2", "2^3^2"),
    *(f'MATCH("{pattern}",{EVERY},0)' for pattern in ("nor*", "a~*", "04210")),
    *(f"MATCH(5,{WEIGHTS})", 'SUMIF(A:A,"a*",B:B)', "SUM(B2:B20000)"),
]


def random_formula(random):
    def cell(column):
        return f"{column}{random.randint(1, len(CELLS))}"

    first = random.randint(1, len(CELLS) - 3)
    some = f"A{first}:A{first + random.randrange(4)}"
    criteria = random.choices(CRITERIA, k=2)
    return random.choice(
        [
            f"SUMIF({EVERY},{cell('A')},{WEIGHTS})",
            f"SUMIFS({WEIGHTS},{EVERY},{criteria[0]},{AMOUNTS},{criteria[1]})",
            f"SUMIF({EVERY},{criteria[0]},{AMOUNTS})",
            f"SUMPRODUCT({EVERY}={cell('A')},{WEIGHTS})",
            f"SUMPRODUCT(({AMOUNTS}{random.choice(SIGNS)}{cell('C')})*{WEIGHTS})",
            f"SUMPRODUCT({random.choice([AMOUNTS, EVERY])},{WEIGHTS})",
            f"{random.choice(['SUM', 'PRODUCT', 'MIN', 'MAX'])}({some})",
            f"{cell('A')}{random.choice(SIGNS)}{cell('C')}",
            f"{cell('C')}{random.choice('+-*')}{cell('C')}",
            f"IF({cell('C')},2,3)",
            f"ROUND({random.randint(-99_999, 99_999) * 5}/1000,{random.randint(-2, 3)})",
            f"ROUND({random.randint(1, 999) / 100}*{random.randint(1, 99) / 10},2)",
        ]
    )


def recalculated(*paths):
    """Copies of the workbooks, which LibreOffice has calculated and saved."""
    folder = paths[0].parent / "calculated"
    profile = f"-env:UserInstallation={(folder.parent / 'profile').as_uri()}"
    command = ["soffice", profile, "--headless", "--convert-to", "xlsx", "--outdir", folder, *paths]
    subprocess.run(command, check=True, capture_output=True, timeout=600)
    return [folder / path.name for path in paths]


def test_calculator_agrees_with_libreoffice(tmp_path):
    written = Workbook()
    formulas = {}
    for seed in range(3):
        random = Random(seed)
        sheet = written.create_sheet(f"Seed{seed}")
        for row, value in enumerate(random.sample(CELLS, len(CELLS))):
            sheet.append([value, 2**row, random.choice([*NUMBERS, *MOMENTS, True, False, None])])
        for row, formula in enumerate([*FIXED, *(random_formula(random) for _ in range(400))], 1):
            sheet.cell(row, 5, f"={formula}")
            formulas[sheet.title, row, 5] = formula
    written.save(path := tmp_path / "formulas.xlsx")
    ours = Calculator(open_book("ours", path.read_bytes()))
    theirs = open_book("theirs", recalculated(path)[0].read_bytes())

    differences = []
    for cell, formula in formulas.items():
        expected = theirs.stored(theirs.cell(cell).saved)
        try:
            found = float(ours.value(cell))
        except rot_net.InputError as error:
            found = str(error)
        if isinstance(expected, str) or found != pytest.approx(float(expected), rel=1e-12, abs=1e-12):
            differences.append(f"{cell[0]}: ={formula} is {found}, and {expected} in LibreOffice")
    assert not differences, "\n".join(differences)


def test_models_that_libreoffice_saved_pass_the_check_and_keep_their_value(tmp_path):
    paths = [tmp_path / f"{seed}.xlsx" for seed in range(20)]
    for seed, path in enumerate(paths):
        numbers = np.random.default_rng(seed)
        cost = numbers.integers(1, 30, (3, 4))
        supply = numbers.integers(50, 99, 3)
        demand = numbers.integers(5, 20, 4)
        random_workbook(Random(seed), cost, supply, demand, maximise=False).save(path)
    for written, saved in zip(paths, recalculated(*paths), strict=True):
        assert open_book("saved", saved.read_bytes()).is_calculated
        assert rot_net.solve(saved).value == pytest.approx(rot_net.solve(written).value)

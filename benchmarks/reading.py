"""How the time to read a file grows with the file."""

import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter
from typing import Any

from benchmarks.harness import command_seconds, print_table


def write_solver_list(file: Path, routes: int) -> None:
    """Ten routes for each shop and a hundred for each mill, with a SUMIF for every node."""
    from openpyxl import Workbook
    from openpyxl.workbook.defined_name import DefinedName

    book = Workbook()
    sheet: Any = book.active
    mills = routes // 100
    shops = routes // 10
    last = routes + 1
    sheet.append(["From", "To", "Cost", "Ship"])
    for route in range(routes):
        sheet.append([f"mill {route % mills}", f"shop {route // 10}", 1 + route * 7919 % 97, 0])
    nodes = [(f"mill {mill}", "A") for mill in range(mills)] + [(f"shop {shop}", "B") for shop in range(shops)]
    for row, (name, column) in enumerate(nodes, 2):
        sheet.cell(row, 6, name)
        sheet.cell(row, 7, f"=SUMIF(${column}$2:${column}${last},F{row},$D$2:$D${last})")
    sheet["I1"] = f"=SUMPRODUCT(C2:C{last},D2:D{last})"
    model = {"adj": f"Sheet!$D$2:$D${last}", "opt": "Sheet!$I$1", "typ": "2", "num": "2"}
    model |= {"lhs1": f"Sheet!$G$2:$G${mills + 1}", "rel1": "1", "rhs1": "120"}
    model |= {"lhs2": f"Sheet!$G${mills + 2}:$G${len(nodes) + 1}", "rel2": "3", "rhs2": "10"}
    for name, text in model.items():
        sheet.defined_names[f"solver_{name}"] = DefinedName(f"solver_{name}", attr_text=text, hidden=True)
    book.save(file)


def _refusal_seconds(file: Path) -> float:
    started = perf_counter()
    done = subprocess.run([sys.executable, "-m", "rot_net", "solve", str(file)], capture_output=True, check=False)
    assert done.returncode == 2
    return perf_counter() - started


def reading() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for routes in (2000, 20_000):
            write_solver_list(file := Path(folder) / "list.xlsx", routes)
            rows.append(
                [
                    f"`solve` on a Solver list of {routes:,} routes, with SUMIF",
                    f"{command_seconds('solve', file):.1f} s",
                ]
            )
        (file := Path(folder) / "line.csv").write_text("1," * 50_000_000)
        rows.append(["refusing a CSV file of one 100 MB line", f"{_refusal_seconds(file):.1f} s"])
    print_table(["what", "whole command"], rows)

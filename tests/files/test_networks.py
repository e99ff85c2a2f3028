"""Files in which goods are passed on, against SciPy on the file's own constraints."""

from random import Random

import numpy as np
import pytest
from openpyxl import Workbook, load_workbook
from openpyxl.worksheet.formula import ArrayFormula
from scipy.optimize import linprog

import rot_net
from rot_net.files.excel import calculator
from tests.files.test_solver_models import save_model
from tests.helpers import INPUTS, cli, cli_json, game_of, near, simulate

AT_MOST, EQUAL, AT_LEAST = 1, 2, 3


def random_arcs(random, nodes):
    """With parallel arcs and lower bounds: tail, head, low, capacity, cost."""
    ends = [random.sample(range(nodes), 2) for _ in range(4 * nodes)]
    return [(*pair, random.choice([0] * 9 + [1]), random.randint(4, 20), random.randint(-1, 9)) for pair in ends]


def reference(arcs, least, most):
    net = np.zeros((len(least), len(arcs)))
    for arc, (tail, head, *_) in enumerate(arcs):
        net[[tail, head], arc] = 1, -1
    limits = np.concatenate([most, np.negative(least)])
    rows = np.vstack([net, -net])[np.isfinite(limits)]
    return linprog([arc[4] for arc in arcs], rows, limits[np.isfinite(limits)], bounds=[arc[2:4] for arc in arcs]).fun


def agrees(problem, best):
    result = rot_net.solve(problem)
    return result.status == "infeasible" if best is None else (result.status, result.value) == ("solved", near(best))


@pytest.mark.parametrize("seed", range(25))
def test_any_dimacs_flow_is_read_whatever_its_extension(tmp_path, seed):
    random = Random(seed)
    arcs = random_arcs(random, 6)
    supply = [5, 4, 0, 0, -3, -6]
    lines = [f"p min 6 {len(arcs)}", *(f"n {node} {amount}" for node, amount in enumerate(supply, 1) if amount)]
    lines += [f"a {tail + 1} {head + 1} {low} {high} {cost}" for tail, head, low, high, cost in arcs]
    file = tmp_path / random.choice(["flow", "flow.txt", "flow.net"])
    file.write_text("c a flow\n" + "\n".join(lines))
    assert agrees(rot_net.load(file), reference(arcs, supply, supply))


@pytest.mark.parametrize("seed", range(40))
def test_solver_list_with_net_flows_of_any_sign_and_relation(tmp_path, seed):
    random = Random(seed)
    arcs = random_arcs(random, 5)
    arcs = [(*arc[:2], 0, arc[3], abs(arc[4])) for arc in arcs] if seed % 2 else arcs
    sheet = Workbook().active
    sheet.append(["From", "To", "Cost", "Ship", "Least", "Most"])
    for tail, head, low, high, cost in arcs:
        sheet.append([f"n{tail}", f"n{head}", cost, 0, low, high])
    last = len(arcs) + 1
    ships = f"$D$2:$D${last}"
    constraints = [(ships, AT_LEAST, f"$E$2:$E${last}"), (ships, AT_MOST, f"$F$2:$F${last}")]
    least, most = [], []
    for node, amount in enumerate([6, 3, 0, -4, -5]):
        relation = random.choice([AT_MOST, AT_MOST, EQUAL, EQUAL, AT_LEAST])
        least.append(-np.inf if relation == AT_MOST else amount)
        most.append(np.inf if relation == AT_LEAST else amount)
        sign = random.choice([1, -1])
        out, back = (f"SUMIF(${end}$2:${end}${last},H{node + 2},{ships})" for end in "AB"[::sign])
        sheet[f"H{node + 2}"], sheet[f"I{node + 2}"] = f"n{node}", f"={out}-{back}"
        constraints.append((f"$I${node + 2}", relation if sign > 0 else 4 - relation, sign * amount))
    sheet["K1"] = f"=SUMPRODUCT(C2:C{last},D2:D{last})"
    save_model(sheet, ships, "$K$1", constraints).save(tmp_path / "t.xlsx")
    best = reference(arcs, least, most)
    try:
        problem = rot_net.load(tmp_path / "t.xlsx")
    except rot_net.InputError as refusal:
        assert (best, "its constraints ask for at least 0" in str(refusal)) == (None, True)
        return
    assert agrees(problem, best)
    game = game_of(problem)
    assert (game.sources.names[game.sources.node[0]], game.targets.names[game.targets.node[0]]) == tuple(
        f"n{end}" for end in arcs[0][:2]
    )


def test_matrix_for_each_stage_keeps_its_names_and_its_direction():
    game = game_of(INPUTS / "two-stages.xlsx")
    assert (game.sources.names, game.layout.hub_names) == (["Alder", "Birch", "Hill", "Port"], ["Hill", "Port"])
    assert game.hubs.high.tolist() == [60, 75]
    assert rot_net.solve(rot_net.load(INPUTS / "two-stages.xlsx").with_attack({"North": 1})).value > 1171


@pytest.mark.moderate
def test_name_on_both_sides_is_two_nodes_if_it_has_an_amount_and_is_not_called_a_hub(tmp_path):
    lanes = "from,to,cost,supply,demand\nmill,depot,1,9,\ndepot,shop,2,{},4\nmill,shop,5,9,4\n"
    (tmp_path / "t.csv").write_text(lanes.format(7))
    (tmp_path / "hubs.csv").write_text("hub\ndepot\n")
    assert "depot on both sides" in cli("solve", tmp_path / "t.csv").stderr
    assert rot_net.solve(tmp_path / "t.csv").value == 8
    (tmp_path / "t.csv").write_text(lanes.format(""))
    assert rot_net.solve(tmp_path / "t.csv").value == 12
    assert cli_json("solve", tmp_path / "t.csv", "--hubs", tmp_path / "hubs.csv")["value"] == 12
    (tmp_path / "hubs.csv").write_text("name,max\ndepot,3\n")
    assert rot_net.solve(rot_net.load(tmp_path / "t.csv", hubs=tmp_path / "hubs.csv")).value == 14


@pytest.mark.moderate
def test_constant_in_the_goal_is_in_every_value_and_survives_an_import(tmp_path):
    problem = rot_net.load(INPUTS / "overheads.xlsx")
    result = simulate(problem)
    assert (result.value, result.bound, result.history[-1]["value"]) == (near(3588),) * 3
    assert rot_net.verify(problem, result).ok
    assert rot_net.assess(problem)[0]["guarantee"] == near(3588)
    assert cli("import", INPUTS / "overheads.xlsx", "--out", tmp_path / "t.toml").returncode == 0
    assert rot_net.solve(tmp_path / "t.toml").value == 3588


def test_model_over_several_days_keeps_its_names(tmp_path):
    sheet = Workbook().active
    constraints = []
    for top, day in ((1, "Monday"), (6, "Tuesday")):
        sheet.cell(top, 1, day)
        for line, (mill, shop) in enumerate([("Alder", "North"), ("Birch", "East")], 1):
            sheet.cell(top + line, 1, mill)
            sheet.cell(top, line + 1, shop)
            sheet.cell(top + line, 4, f"=SUM(B{top + line}:C{top + line})")
            sheet.cell(top + 3, line + 1, f"=SUM({'BC'[line - 1]}{top + 1}:{'BC'[line - 1]}{top + 2})")
        constraints += [(f"$D${top + 1}:$D${top + 2}", AT_MOST, 9), (f"$B${top + 3}:$C${top + 3}", AT_LEAST, 4)]
    sheet["F1"] = "=SUM(B2:C3)+2*SUM(B7:C8)"
    save_model(sheet, "$B$2:$C$3,Sheet!$B$7:$C$8", "$F$1", constraints).save(tmp_path / "t.xlsx")
    problem = rot_net.load(tmp_path / "t.xlsx")
    assert problem.sources == ["Alder (Monday)", "Birch (Monday)", "Alder (Tuesday)", "Birch (Tuesday)"]
    assert problem.targets[:2] == ["North (Monday)", "East (Monday)"]


@pytest.mark.parametrize("goal", ["Routes[[#Data],[Cost]],Routes[[Flow]:[Flow]]", "routes[cost],INDEX(Routes,0,4)"])
def test_other_forms_of_table_reference(tmp_path, goal):
    book = load_workbook(INPUTS / "table-references.xlsx")
    book.active["K1"] = f"=SUMPRODUCT({goal})"
    book.save(tmp_path / "t.xlsx")
    assert rot_net.solve(tmp_path / "t.xlsx").value == 753


def test_ranges_and_array_formulas_are_read_once_however_many_cells_use_them(tmp_path, monkeypatch):
    count = 60
    sheet = Workbook().active
    sheet.append(["From", "To", "Cost", "Ship"])
    for route in range(count):
        sheet.append([f"mill {route % 20}", f"shop {route // 2}", 1 + route % 2, 0])
    for node in range(50):
        name, column = (f"mill {node}", "A") if node < 20 else (f"shop {node - 20}", "B")
        sheet.cell(node + 2, 6, name)
        sheet.cell(node + 2, 7, f"=SUMIF(${column}$2:${column}$61,F{node + 2},$D$2:$D$61)")
    sheet["E2"] = ArrayFormula("E2:E61", "=C2:C61*D2:D61")
    sheet["I1"] = "=SUM(E2:E61)"
    save_model(sheet, "$D$2:$D$61", "$I$1", [("$G$2:$G$21", AT_MOST, 9), ("$G$22:$G$51", AT_LEAST, 1)])
    sheet.parent.save(tmp_path / "t.xlsx")
    monkeypatch.setattr(calculator, "MOST_READS", 30 * count)
    assert rot_net.solve(tmp_path / "t.xlsx").value == 30


def test_hub_is_matched_in_any_case_and_refused_if_misspelt(tmp_path):
    edges = tmp_path / "edges.csv"
    hubs = tmp_path / "hubs.csv"
    edges.write_text("from,to,cost,supply,demand\nA,Leeds,1,10,\nLeeds,X,1,,4\nA,X,5,10,4\n")
    hubs.write_text("name\nLEEDS\n")
    assert rot_net.solve(rot_net.load(edges, hubs=hubs)).value == near(8)
    hubs.write_text("name\nLeads\n")
    with pytest.raises(rot_net.InputError, match=r'row 2: no edge .* Did you mean "Leeds"'):
        rot_net.load(edges, hubs=hubs)


def test_stages_side_by_side_are_named_by_their_own_labels(tmp_path):
    sheet = Workbook().active
    sheet.append(["Ship", "East", "West", "Out", "Ship", "X", "Y", "Out"])
    sheet.append(["A", 0, 0, "=SUM(B2:C2)", "East", 0, 0, "=SUM(F2:G2)"])
    sheet.append(["B", 0, 0, "=SUM(B3:C3)", "West", 0, 0, "=SUM(F3:G3)"])
    sheet.append(["In", "=SUM(B2:B3)", "=SUM(C2:C3)", None, "In", "=SUM(F2:F3)", "=SUM(G2:G3)"])
    sheet.append(["Cost", "=SUM(B2:C3)+SUM(F2:G3)"])
    limits = [("$D$2:$D$3", AT_MOST, 6), ("$B$4:$C$4", EQUAL, "$H$2:$H$3"), ("$F$4:$G$4", AT_LEAST, 4)]
    save_model(sheet, "$B$2:$C$3,'Sheet'!$F$2:$G$3", "$B$5", limits).save(tmp_path / "stages.xlsx")
    assert rot_net.load(tmp_path / "stages.xlsx").sources == ["A", "B", "East", "West"]

"""Networks kept as a table of nodes and a table of arcs, against SciPy on the numbers that were written."""

import csv
import re
import shlex
import subprocess
from random import Random

import numpy as np
import pandas as pd
import pytest
import xlwt
from openpyxl import Workbook, load_workbook
from scipy.optimize import linprog

import rot_net
from rot_net.files.tables import sheets
from tests.helpers import COMMAND, INPUTS, cli_json, near, problem_from, simulate

SUGGESTED = re.compile(
    r"""--(?:sum|empty-cells \w+|(?:column|ignore-column|nodes|sheet) (?:"[^"]*"|(?:'[^']*'|"'")+))"""
)


class Network:
    """Plants, depots and shops. An arc is a tail, a head, a cost, a min and a capacity."""

    def __init__(self, seed, depots=True, passes_on=True):
        self.random = random = Random(seed)
        plants, self.depots, shops = (
            [f"{kind} {number}" for number in range(random.randint(2, 3))] for kind in ("Alder", "Dock", "Stall")
        )
        self.depots = self.depots if depots else []
        self.net = {name: random.randint(30, 50) for name in plants} | dict.fromkeys(self.depots, 0)
        self.net |= {name: -random.randint(5, 15) for name in shops}
        pairs = [(tail, head) for tail in plants + self.depots for head in self.depots + shops if tail != head]
        pairs = [pair for pair in pairs if not depots or pair[0] not in plants or pair[1] not in shops]
        if passes_on:
            pairs += [tuple(shops[:2]), tuple(plants[:2])]
        self.arcs = [
            [*pair, random.randint(1, 30), random.choice([0, 0, 1]), random.choice([np.inf, *range(8, 20)])]
            for pair in pairs
        ]
        self.arcs[0][3:] = 0, np.inf

    def without_minimums(self):
        self.arcs = [[*arc[:3], 0, arc[4]] for arc in self.arcs]
        return self

    def best(self):
        names = list(self.net)
        out = np.zeros((len(names), len(self.arcs)))
        for column, (tail, head, *_) in enumerate(self.arcs):
            out[[names.index(tail), names.index(head)], column] = 1, -1
        net = np.array(list(self.net.values()))
        limits = np.concatenate([net, -np.minimum(net, 0)])
        costs = [arc[2] for arc in self.arcs]
        return linprog(costs, np.vstack([out, -out]), limits, bounds=[arc[3:5] for arc in self.arcs]).fun

    def arc_columns(self):
        choice = self.random.choice
        ends = choice([("source", "target"), ("From", "To"), ("tail", "head"), ("start_nodes", "end_nodes")])
        bounds = choice(
            [
                ("Lower bound", "Upper bound"),
                ("Min", "Max"),
                ("lb", "ub"),
                ("l", "u"),
                (">=", "Kapazität"),
                ("min_flow", "max_flow"),
                ("minimum", "capacity"),
                ("Flow (min)", "Flow (max)"),
                ("Committed\nat least", "Ceiling ($)"),
                ("min", "Capacity"),
            ]
        )
        headers = [*ends, choice(["cost", "weight", "Unit cost", "Freight\n(per ton)"]), *bounds]
        columns = dict(zip(headers, map(list, zip(*self.arcs, strict=False)), strict=True))
        columns[bounds[1]] = [choice(["Inf", "inf", ""]) if most == np.inf else most for most in columns[bounds[1]]]
        return columns

    def with_amounts(self, columns):
        columns["supply"] = [self.net[arc[0]] or "" for arc in self.arcs]
        columns["demand"] = [-self.net[arc[1]] or "" for arc in self.arcs]
        return columns

    def node_columns(self):
        choice = self.random.choice
        net = list(self.net.values())
        types = choice([("supply", "transshipment", "demand"), ("Plant", "Hub", "Customer"), ("source", "", "sink")])
        amounts = choice(
            [
                {choice(["demand", "Net demand"]): [-amount for amount in net]},
                {choice(["supply", "Net supply", "Supply/Demand", "b"]): net},
                {"imbalance": list(choice([1, -1]) * np.array(net))},
                {
                    choice(["type", "Node type", "role"]): [types[1 - np.sign(amount)] for amount in net],
                    choice(["amount", "Quantity", "Supply/Demand"]): np.abs(net).tolist(),
                },
                {"Supply": [max(amount, 0) or "" for amount in net], "Demand": [max(-amount, 0) for amount in net]},
            ]
        )
        return {choice(["node", "Name", "id", "", "City"]): list(self.net)} | amounts

    def rows(self, columns, strays=("latitude", "Colour", "Year", "Time (min)", "zip code")):
        count = len(next(iter(columns.values())))
        for header in self.random.sample(strays, min(self.random.randint(0, 2), len(strays))):
            columns[header] = ["red" if header == "Colour" else self.random.randint(1, 90) for _ in range(count)]
        return [list(columns), *map(list, zip(*columns.values(), strict=True))]

    def matrix(self, field, gap):
        cells = {tuple(arc[:2]): "Inf" if arc[field] == np.inf else arc[field] for arc in self.arcs}
        return [["", *self.net], *([tail, *(cells.get((tail, head), gap) for head in self.net)] for tail in self.net)]


def saved(file, rows):
    with file.open("w", newline="") as opened:
        csv.writer(opened).writerows(rows)
    return file


def workbook(file, **tables):
    book = Workbook()
    book.remove(book.active)
    for title, rows in tables.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append([None if cell == "" else cell for cell in row])
    book.save(file)
    return file


def two_files(seed, folder):
    network = Network(seed)
    nodes = saved(folder / "nodes.csv", network.rows(network.node_columns()))
    return network, [saved(folder / "arcs.csv", network.rows(network.arc_columns())), "--nodes", nodes]


def two_sheets(seed, folder):
    network = Network(seed)
    tables = {"Arcs": network.rows(network.arc_columns()), "Nodes": network.rows(network.node_columns())}
    flags = network.random.choice([[], ["--nodes", "Nodes"], ["--sheet", "Arcs"], ["--nodes", folder / "n.xlsx#nodes"]])
    return network, [workbook(folder / "n.xlsx", **tables), *flags]


def list_with_bounds(seed, folder):
    network = Network(seed, depots=False, passes_on=False)
    return network, [saved(folder / "t.csv", network.rows(network.with_amounts(network.arc_columns())))]


def list_with_stages(seed, folder):
    network = Network(seed, passes_on=False)
    columns = network.with_amounts(network.arc_columns())
    if seed % 2:
        columns["Stage"] = [1 + (arc[0] in network.depots) for arc in network.arcs]
    return network, [saved(folder / "t.csv", network.rows(columns))]


def list_with_modes(seed, folder):
    network = Network(seed, depots=bool(seed % 2), passes_on=False)
    modes = ["rail"] * len(network.arcs) + ["road"] * 3
    network.arcs += [[*arc[:2], arc[2] - 1, 0, 4] for arc in network.arcs[-3:]]
    columns = network.with_amounts(network.arc_columns())
    columns[network.random.choice(["mode", "Carrier", "Transport mode", "Via"])] = modes
    return network, [saved(folder / "t.csv", network.rows(columns, ("latitude", "Colour")))]


def order_lines(seed, folder):
    network = Network(seed, depots=False, passes_on=False)
    lines = [(name, part) for name, net in network.net.items() if net < 0 for part in (2, -net - 2)]
    orders = {
        network.random.choice(["order_id", "Order no"]): list(range(100, 100 + len(lines))),
        "Customer": [name for name, _ in lines],
        "Qty": [part for _, part in lines],
    }
    pd.Series({name: net for name, net in network.net.items() if net > 0}).to_csv(folder / "stock.csv")
    tables = ["--sources", folder / "stock.csv", "--targets", saved(folder / "orders.csv", network.rows(orders))]
    return network, [saved(folder / "t.csv", network.rows(network.arc_columns())), *tables]


def matrices(seed, folder):
    network = Network(seed).without_minimums()
    gap = network.random.choice(["", 0, "-"])
    tables = {
        "Costs": network.matrix(2, gap),
        "Capacities": network.matrix(4, gap),
        "Nodes": network.rows(network.node_columns()),
    }
    if seed % 2:
        return network, [workbook(folder / "t.xlsx", **tables)]
    costs, capacities, nodes = (saved(folder / f"{title}.csv", rows) for title, rows in tables.items())
    return network, [costs, "--capacities", capacities, "--nodes", nodes]


def read_as_advised(arguments):
    """Each refusal must name a flag. The first that it names is taken."""
    for _ in range(3):
        try:
            return problem_from(*arguments)
        except rot_net.InputError as refusal:
            suggested = SUGGESTED.search(str(refusal))
            assert suggested, refusal
            arguments = [*arguments, *shlex.split(suggested[0])]
    return problem_from(*arguments)


@pytest.mark.parametrize("seed", [*range(8), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(8, 40))])
@pytest.mark.parametrize(
    "form", [two_files, two_sheets, list_with_bounds, list_with_stages, list_with_modes, order_lines, matrices]
)
def test_random_network_is_read_right_or_refused_with_a_flag_that_reads_it(tmp_path, monkeypatch, form, seed):
    if seed % 3 == 0:
        monkeypatch.setattr(sheets, "LONG_FROM", 0)
    network, arguments = form(seed, tmp_path)
    result = rot_net.solve(read_as_advised(arguments))
    best = network.best()
    assert (result.status, result.value) == (("infeasible", None) if best is None else ("solved", near(best)))


LANES = "from,to,cost,supply,demand,{}\nA,X,1,10,4,{}\nB,X,5,10,4,{}\n"
ARCS = "from,to,cost\nA,H,1\nH,X,1\nA,X,5\n"
CYCLE = "from,to,cost\nA,X,1\nX,A,7\n"


def files(folder, arcs, nodes=None):
    (folder / "t.csv").write_text(arcs)
    if nodes is None:
        return [folder / "t.csv"]
    (folder / "n.csv").write_text(nodes)
    return [folder / "t.csv", "--nodes", folder / "n.csv"]


DOUBTS = {
    "a lone min": (LANES.format("min", 0, 1), None, [8, 4]),
    "a quota": (LANES.format("Weekly quota", 3, 4), None, [8, "infeasible", 4]),
    "a header for a shell to trip on": (LANES.format('"it\'s $HOME `max`\n= 2"', 3, 4), None, [8, 4]),
    "a tableau's minimums": (",X,Y,Supply,Minimum\nA,1,2,10,0\nB,3,4,10,5\nDemand,4,5,,\n", None, [14]),
    "a tableau's last row": (",X,Y,Supply\nA,1,2,10\nB,3,4,10\nDemand,4,5,\nMax a lane,3,3,\n", None, [14]),
    "two capacities": (LANES.format("cap,capacity", "3,2", "4,4"), None, [8, 12]),
    "bounds of each shop": ("from,to,cost,supply,Min,Max\nA,X,1,9,2,5\nB,X,2,9,2,5\nA,Y,1,9,1,5\n", None, [3, 7, None]),
    "a sign that nothing proves": (CYCLE, "node,imbalance\nA,2\nX,-2\n", [2, 14]),
    "a sign that the arcs refute": (ARCS, "node,supply\nA,-2\nH,0\nX,2\n", ["infeasible", 4]),
    "a depot's amount": (ARCS, "node,type,amount\nA,plant,9\nH,depot,1\nX,shop,2\n", [3, 5, 7]),
    "zeros in a matrix": (",A,H,X\nA,0,1,0\nH,0,0,1\nX,0,0,0\n", "node,supply\nA,2\nH,0\nX,-2\n", [0, 4]),
}


@pytest.mark.parametrize("doubt", DOUBTS)
def test_each_flag_that_a_refusal_names_gives_its_own_reading(tmp_path, doubt):
    arcs, nodes, values = DOUBTS[doubt]
    arguments = files(tmp_path, arcs, nodes)
    with pytest.raises(rot_net.InputError) as refusal:
        problem_from(*arguments)
    for flag, value in zip(SUGGESTED.findall(str(refusal.value)), values, strict=True):
        if value is not None:
            result = rot_net.solve(problem_from(*arguments, *shlex.split(flag)))
            assert result.status == value or result.value == near(value)


@pytest.mark.slow
@pytest.mark.parametrize("doubt", DOUBTS)
def test_printed_flag_works_when_pasted_into_a_shell(tmp_path, doubt):
    arcs, nodes, values = DOUBTS[doubt]
    command = shlex.join(map(str, [*COMMAND, "solve", *files(tmp_path, arcs, nodes), "--json"]))
    refused = subprocess.run(command, shell=True, capture_output=True, text=True)
    pasted = subprocess.run(f"{command} {SUGGESTED.search(refused.stderr)[0]}", shell=True, capture_output=True)
    assert (refused.returncode, pasted.returncode) == (2, int(values[0] == "infeasible"))


@pytest.mark.parametrize(
    "headers", ["origin_lat,destination_lat", "Population,zip", "From rainfall,To rainfall", "x,y", "Opened (year),id"]
)
def test_column_whose_header_says_something_else_is_no_amount(tmp_path, headers):
    rows = "A,X,1,50,4\nA,Y,2,50,6\nB,X,3,60,4\nB,Y,1,60,6\n"
    with pytest.raises(rot_net.InputError, match="costs but no demands"):
        problem_from(*files(tmp_path, f"from,to,cost,{headers}\n{rows}"))


@pytest.mark.parametrize("header", ["Time (min)", "mins", "weight_lb", "transit_min", "Distance (mi)2"])
def test_column_that_is_no_limit_is_ignored_with_a_note(tmp_path, header):
    notes = []
    assert rot_net.solve(problem_from(*files(tmp_path, LANES.format(header, 1, 1)), note=notes.append)).value == 4
    assert f'ignored "{header}"' in notes[-1]


@pytest.mark.parametrize(
    ("arcs", "nodes", "said"),
    [
        (ARCS, "node,supply\nA,2\nH,0\nZ,-2\n", "no arc has this node|unknown node"),
        (ARCS, "node,supply,capacity\nA,2,\nHh,0,1\nX,-2,\n", 'row 3: no arc has this node.*Did you mean "H"'),
        (ARCS, "node,type,amount\nA,supply,\nH,hub,\nX,demand,2\n", "row 2: the supply is missing"),
        (ARCS, "node,supply,attack_budget\nA,2,1\nH,0,\nX,-2,\n", "row 2: nothing is shipped to this node"),
        (ARCS, "node,supply,Max storage\nA,2,\nH,0,1\nX,-2,\n", '--column "max=Max storage"'),
        (ARCS + "A,X,5\n", "node,supply\nA,2\nX,-2\n", "row 5: duplicate edge"),
        ("from,to,cost,capacity,week\nA,X,1,3,1\nA,X,2,3,2\n", "node,supply\nA,2\nX,-2\n", "duplicate edge.*mode=week"),
    ],
)
def test_mistake_in_a_network_is_named(tmp_path, arcs, nodes, said):
    with pytest.raises(rot_net.InputError, match=said):
        problem_from(*files(tmp_path, arcs, nodes))


def test_flag_for_a_header_that_is_not_there_is_refused(tmp_path):
    with pytest.raises(rot_net.InputError, match=r'--ignore-column: .* Did you mean "supply"'):
        problem_from(*files(tmp_path, ARCS, "node,supply\nA,2\nX,-2\n"), "--ignore-column", "suply")


def test_node_table_gives_a_hub_its_max_and_a_shop_its_attacker(tmp_path):
    nodes = "node,supply,demand,capacity,attack_budget\nA,Inf,,,\nH,,,1,\nX,,2,,2\n"
    problem = problem_from(*files(tmp_path, ARCS, nodes))
    assert (rot_net.solve(problem.without_attack()).value, simulate(problem).value) == (7, near(9))


@pytest.mark.parametrize(
    ("arcs", "nodes"),
    [
        (",mill,depot,shop\nmill,,1,5\ndepot,,,2\nshop,,,\n", "node,supply\nmill,4\ndepot,NA\nshop,-4\n"),
        (
            "u,v,weight\nmill,depot,1\ndepot,shop,2\nmill,shop,5\n",
            "node,type,capacity,demand\nmill,plant,9,\ndepot,warehouse,4,\nshop,customer,,4\n",
        ),
    ],
)
def test_nodes_may_have_the_names_of_headers(tmp_path, arcs, nodes):
    assert rot_net.solve(problem_from(*files(tmp_path, arcs, nodes))).value == 12


def test_sheet_of_limits_is_read_or_stops_the_run(tmp_path):
    tables = {
        "Costs": [line.split(",") for line in ARCS.split()],
        "Capacities": [["from", "to", "capacity"], ["H", "X", 1]],
        "Nodes": [["node", "supply"], ["A", 2], ["X", -2]],
    }
    assert rot_net.solve(workbook(tmp_path / "t.xlsx", **tables)).value == 7
    book = workbook(tmp_path / "t.xlsx", **tables, Limits=[["node", "max"], ["H", 0]])
    with pytest.raises(rot_net.InputError, match='--ignore-column "Limits"'):
        rot_net.load(book, sheet="Costs")
    assert rot_net.solve(rot_net.load(book, ignore_column="Limits")).value == 7


def test_table_of_all_nodes_is_not_taken_for_one_side():
    arcs, nodes = (INPUTS / f"arcs/node-types/{name}.csv" for name in ("arcs", "nodes"))
    assert rot_net.solve(rot_net.load(arcs, hubs=nodes)).value == 875
    with pytest.raises(rot_net.InputError, match="In place of --targets, give --nodes"):
        rot_net.load(arcs, targets=nodes)


def test_numbered_sources_and_targets_are_not_joined_into_hubs(tmp_path):
    arcs = "from,to,cost,supply,demand\n1,2,1,5,0\n2,3,1,0,4\n1,3,9,5,4\n1,1,1,5,1\n"
    assert rot_net.solve(problem_from(*files(tmp_path, arcs))).value == 37


def test_sheet_of_capacities_beside_a_plain_matrix_is_read(tmp_path):
    tables = {
        "Costs": [["", "X", "Y"], ["A", 1, 1], ["B", 5, 5]],
        "Lane limits": [["", "Y", "X"], ["B", "", ""], ["A", 1, 2]],
        "Supply": [["Plant", "Supply"], ["A", 9], ["B", 9]],
        "Demand": [["Shop", "Demand"], ["X", 3], ["Y", 3]],
    }
    assert rot_net.solve(workbook(tmp_path / "t.xlsx", **tables)).value == 18


@pytest.mark.parametrize(("relation", "value"), [("1", 47800), ("2", 90200), ("3", 90200)])
def test_grand_total_of_solvers_model_may_have_any_relation(tmp_path, relation, value):
    book = load_workbook(INPUTS / "arcs/fixed-total.xlsx")
    book.active.defined_names["solver_rel1"].attr_text = relation
    book.save(tmp_path / "t.xlsx")
    assert rot_net.solve(tmp_path / "t.xlsx").value == value


def test_truth_value_in_an_old_workbook_is_no_cost(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Lanes")
    for row, cells in enumerate([["from", "to", "cost", "demand"], ["A", "X", True, 3]]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell)
    book.save(tmp_path / "t.xls")
    with pytest.raises(rot_net.InputError, match="cost must be a finite number, not True"):
        rot_net.load(tmp_path / "t.xls")


@pytest.mark.moderate
def test_result_of_a_network_repeats_from_its_recorded_flags(tmp_path):
    arguments = files(tmp_path, ARCS, "node,supply,Max age\nA,2,1\nX,-1,1\nX,-1,1\n")
    flags = ["--sum", "--ignore-column", "max age"]
    assert cli_json("solve", *arguments, *flags, "--out", tmp_path / "out")["value"] == 4
    assert rot_net.Result.load(tmp_path / "out").repeat(arguments[0]).value == 4

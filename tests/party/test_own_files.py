"""What a party's own file may say, and the errors that it gets before anything is sent."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import pytest
import tomli_w

import rot_net
from tests.helpers import near, simulate, wait_until
from tests.parties import PrivateParties

EDGES = [{"source": "mill", "target": "depot"}, {"source": "depot", "target": "shop", "capacity": 8}]
DEPOT = {"hubs": [{"name": "depot", "max": 20}], "edges": [edge | {"cost": 1} for edge in EDGES]}
FILES = {"mill.csv": "partner,cost\ndepot,2\nsupply,10\n", "shop.csv": "partner,cost\ndepot,3\ndemand,6\n"}


def write(folder, files=(), **terms):
    agreement = {"objective": "minimize", "edges": EDGES, "parties": {name: {} for name in ("mill", "depot", "shop")}}
    for name, content in ({"agreement.toml": agreement | terms, "depot.toml": DEPOT} | FILES | dict(files)).items():
        if content:
            (folder / name).write_text(content if isinstance(content, str) else tomli_w.dumps(content))
    return folder / "agreement.toml"


def with_edge(**edge):
    return DEPOT | {"edges": [*DEPOT["edges"], edge]}


@pytest.mark.parametrize(
    ("files", "said"),
    [
        ({"depot.toml": DEPOT | {"edges": DEPOT["edges"][:1]}}, "no row for the agreed edge from depot to shop"),
        ({"depot.toml": with_edge(source="depot", target="mill", cost=1)}, 'no edge from "depot" to "mill"'),
        ({"depot.toml": with_edge(source="depot", target="shp", cost=1)}, 'Did you mean "shop"'),
        ({"depot.toml": DEPOT | {"targets": [{"name": "shop"}]}}, '"shop" is a node of shop'),
        ({"depot.toml": DEPOT | {"hubs": [{"name": "depo"}]}}, "depot of depot is not among"),
        ({"depot.toml": DEPOT | {"sources": [{"name": "well"}]}}, "no edge has this node"),
        ({"depot.toml": {"sources": [{"name": "depot"}], "edges": DEPOT["edges"]}}, "among the targets or the hubs"),
        ({"depot.toml": DEPOT | {"edges": EDGES}}, "the cost is missing"),
        ({"depot.toml": DEPOT | {"edges": [edge | {"utility": 1} for edge in EDGES]}}, "costs are minimised"),
        ({"depot.toml": DEPOT | {"edges": [edge | {"source_cost": 1} for edge in EDGES]}}, "its partner's to give"),
        ({"depot.toml": DEPOT | {"edges": [edge | {"cost": 1, "min": 9} for edge in EDGES]}}, "no amount fits"),
        ({"depot.toml": DEPOT | {"whole": True}}, "belongs in the agreement"),
        ({"mill.csv": "partner,cost\ndepot,2\nattack_budget,1\n"}, "nothing is shipped to"),
        ({"mill.csv": "partner,cost\ndepot,2\nsupply,-1\n"}, "row 3: supply cannot be negative"),
        ({"mill.csv": "partner,cost\ndepot,2\nsupply,1\nsupply,2\n"}, "row 4: this is given twice"),
        ({"mill.csv": "partner,cost\ndepot,2\nsupply,1\nmax,2\n"}, "give supply or max"),
        ({"mill.csv": "partner,cost,weekly limit\ndepot,2,5\n"}, "may be a limit"),
        ({"shop.csv": "partner,cost\ndepot,3\nshortage_cost,9\n"}, "no effect without a min or a demand"),
        ({"shop.csv": "partner,cost\ndepot,3\nmin,5\nmax,4\n"}, "min 5 is above max 4"),
        ({"shop.csv": None}, "no file of shop's beside it"),
    ],
)
def test_mistake_is_named(tmp_path, files, said):
    with pytest.raises(rot_net.InputError, match=said):
        rot_net.load(write(tmp_path, files))


@pytest.mark.parametrize(
    ("files", "value"),
    [
        ({}, 6 * 7),
        ({"depot.toml": None, "depot.csv": "partner,cost\nmill,1\nshop,1\nsupply,2\n"}, 4 * 7 + 2 * 4),
        ({"depot.toml": None, "depot.csv": "source,target,cost\nmill,depot,1\ndepot,shop,1\ndemand,1\n"}, 42 + 3),
        ({"depot.toml": DEPOT | {"edges": "lanes.csv"}, "lanes.csv": "from,to,cost\nmill,depot,1\ndepot,shop,2\n"}, 48),
        ({"shop.csv": "partner,cost,capacity\ndepot,3,4\ndemand,6,\nshortage_cost,10,\n"}, 4 * 7 + 2 * 10),
        ({"shop.csv": "partner,cost\ndepot,3\ndemand,12\nshortage_cost,10\n"}, 8 * 7 + 4 * 10),
        ({"shop.csv": "partner,cost\ndepot,3\ndemand,6\nshortage_cost,0\n"}, 0),
        ({"shop.csv": "partner,cost\ndepot,3\ndemand,6\nattack_budget,4\n"}, 6 * 9),
        ({"mill.csv": "partner,cost\ndepot,2\nsupply,1e15\n", "depot.toml": DEPOT | {"hubs": [{"name": "depot"}]}}, 42),
    ],
)
def test_own_numbers_count_when_pooled_and_when_negotiated(tmp_path, files, value):
    agreement = write(tmp_path, files)
    for result in (rot_net.solve(agreement), simulate(agreement)):
        assert (result.status, result.value) == ("solved", pytest.approx(value, rel=1e-5, abs=1e-6))
        assert rot_net.verify(agreement, result).ok


@pytest.mark.parametrize("least", [3, 1e-6])
def test_party_with_no_limit_and_nothing_at_stake_accepts_the_plan(tmp_path, least):
    edges = [*EDGES, {"source": "mill", "target": "shop"}]
    files = {
        "mill.csv": f"partner,cost\ndepot,0\nshop,{least}\n",
        "shop.csv": "partner,cost\ndepot,3\nmill,9\ndemand,6\n",
    }
    result = simulate(write(tmp_path, files, edges=edges), max_rounds=500)
    assert (result.status, result.value) == ("solved", near(30))


def test_own_bounds_tighten_public_ones_and_cannot_loosen_them(tmp_path):
    shop = {"shop.csv": "partner,cost\ndepot,3\ndemand,8\nshortage_cost,10\n"}
    assert simulate(write(tmp_path, shop, sources=[{"name": "mill", "max": 5}])).amounts == near([5, 5])
    tighter = shop | {"mill.csv": "partner,cost\ndepot,2\nsupply,3\n"}
    assert simulate(write(tmp_path, tighter, sources=[{"name": "mill", "max": 5}])).amounts == near([3, 3])


def test_two_parties_may_give_their_inner_nodes_one_name(tmp_path):
    def with_well(name, cost):
        own = [edge | {"cost": 1} for edge in EDGES if name in edge.values()]
        edges = [*own, {"source": "well", "target": name, "cost": cost}]
        return {"sources": [{"name": "well", "supply": 4}], "hubs": [{"name": name}], "edges": edges}

    files = {"mill.csv": None, "mill.toml": with_well("mill", 1), "depot.toml": with_well("depot", 1)}
    result = simulate(write(tmp_path, files))
    assert result.value == near(4 * 5 + 2 * 7)
    assert {"mill/well", "depot/well"} <= set(result.sources)


def join_all(parties, **data):
    with ThreadPoolExecutor(len(parties.names)) as threads:
        calls = [parties.in_python(name, **({"data": data[name]} if name in data else {})) for name in parties.names]
        return dict(zip(parties.names, threads.map(lambda call: rot_net.join(**call), calls), strict=True))


@pytest.mark.moderate
def test_programs_join_with_rows_in_memory(tmp_path):
    write(tmp_path)
    with PrivateParties(tmp_path) as parties:
        shop = [{"partner": "depot", "cost": 3}, {"partner": "demand", "cost": 5}]
        shares = join_all(parties, mill=[("depot", 2), ("supply", 10)], depot=DEPOT, shop=shop)
    assert [(share.status, share.value) for share in shares.values()] == [("solved", near(35))] * 3
    assert isinstance(shares["shop"], rot_net.Share)
    assert [(row.source, row.amount) for row in shares["shop"].rows] == [("depot", near(5))]


@pytest.mark.moderate
@pytest.mark.parametrize(
    ("data", "conflicts"),
    [
        (
            {"mill": {"depot": 2, "supply": 4}},
            {"mill": ["supply", "edge"], "depot": ["edge"] * 2, "shop": ["demand", "edge"]},
        ),
        ({"shop": {"depot": 3, "demand": 9}}, {"mill": [], "depot": [], "shop": ["demand", "capacity"]}),
        (
            {"depot": {"mill": 1, "shop": 1, "max": 2, "demand": 3}},
            {"mill": [], "depot": ["max", "demand"], "shop": []},
        ),
    ],
    ids=["between parties", "with a public capacity", "within a hub"],
)
def test_each_party_is_told_its_own_part_in_a_conflict(tmp_path, data, conflicts):
    write(tmp_path)
    with PrivateParties(tmp_path) as parties:
        shares = join_all(parties, **data)
    assert [(share.status, share.rows) for share in shares.values()] == [("infeasible", [])] * 3
    assert {name: [row.kind for row in share.conflict] for name, share in shares.items()} == conflicts


@pytest.mark.slow
async def test_party_changes_its_bounds_and_keeps_to_an_agreement_that_is_not_yet_in_force(tmp_path, caplog):
    caplog.set_level("DEBUG", "rot_net")
    write(tmp_path, {"shop.csv": "partner,cost\ndepot,3\ndemand,8\nshortage_cost,10\n"})
    with PrivateParties(tmp_path) as parties:
        parties.save("of-shop.toml")
        mill = rot_net.Party(**parties.in_python("mill"))
        depot = rot_net.Party(**parties.in_python("depot"))
        shop = rot_net.Party(**parties.in_python("shop", agreement=tmp_path / "of-shop.toml"))

        async def received():
            return (await asyncio.wait_for(anext(shop), 120)).rows[0].amount

        async with mill, depot, shop:
            assert await received() == near(8)
            mill.update({"depot": 2, "supply": 5})
            assert await received() == near(5)
            with pytest.raises(rot_net.InputError, match="no number for depot"):
                mill.update({"supply": 1})
            with pytest.raises(rot_net.InputError, match="expected a file, or rows"):
                mill.update(5)
            inner = with_edge(source="well", target="depot", cost=0) | {"sources": [{"name": "well", "supply": 2}]}
            (tmp_path / "depot.toml").write_text(tomli_w.dumps(inner))
            assert await received() == near(7)
            parties.save("of-shop.toml", edges=[EDGES[0], EDGES[1] | {"capacity": 3}])
            await asyncio.to_thread(wait_until, lambda: "outcome='ready'" in caplog.text, "the shop to read it")
            mill.update({"depot": 2, "supply": 9})
            assert await received() == near(3)


@pytest.mark.slow
async def test_limit_holds_though_its_file_would_spend_too_much_epsilon(tmp_path, caplog):
    write(tmp_path, {"shop.csv": "partner,cost\ndepot,3\ndemand,8\nshortage_cost,10\n"})
    with PrivateParties(tmp_path) as parties:
        noise = {"privacy": 1e3, "sensitivity": 1, "noise_folder": tmp_path / "noise"}
        mill = rot_net.Party(**parties.in_python("mill", **noise))
        depot, shop = (rot_net.Party(**parties.in_python(name)) for name in ("depot", "shop"))
        async with mill, depot, shop:
            assert (await anext(mill)).rows[0].amount == near(8)
            (tmp_path / "mill.csv").write_text("partner,cost\ndepot,1\nsupply,4\n")
            await asyncio.to_thread(wait_until, lambda: "another ε" in caplog.text, "the mill to refuse it")
            shop.update({"depot": 2, "demand": 8, "shortage_cost": 10})
            assert (await asyncio.wait_for(anext(mill), 120)).rows[0].amount == near(4)


def test_agreement_with_no_parties_is_told_so(tmp_path):
    (tmp_path / "a.toml").write_text('objective = "minimize"\nedges = [{ source = "a", target = "b" }]\n')
    with pytest.raises(rot_net.InputError, match=r"no parties. Add a table \[parties.NAME\]"):
        rot_net.solve(tmp_path / "a.toml")

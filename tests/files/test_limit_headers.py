"""A column of numbers whose header speaks of a limit is read, or stops the run."""

import pytest

import rot_net
from rot_net.files.tables.headers import limit_in

PAIRS = "lbound/ubound,xmin/xmax,lwr/upr,no less than/no more than,Not below/Not above,l/u,lo/hi,low/high,l_ij/u_ij"
PAIRS += ",lij/uij,flowlb/flowub,LoBnd/UpBnd,never under/not to go over,atleast/up to,qty_lo/qty_hi,mintons/maxtons"
INNOCENT = "admin,minutes,Maxwell,hub,club,inbound,outbound,vitamin,climax,minor,mineral,high season,Volume (l)"
INNOCENT += ",height above sea,U value,limo,no of stops"


def load(folder, arcs="remark", nodes="remark"):
    (folder / "arcs.csv").write_text(f"from,to,cost,{arcs}\nmill,depot,1,3\ndepot,shop,2,3\nmill,shop,5,4\n")
    (folder / "nodes.csv").write_text(f"node,net supply,{nodes}\nmill,9,\ndepot,0,3\nshop,-7,\n")
    return rot_net.load(folder / "arcs.csv", nodes=folder / "nodes.csv")


@pytest.mark.parametrize("pair", PAIRS.split(","))
def test_limit_on_nodes_stops_the_run_and_its_side_is_known(tmp_path, pair):
    assert [limit_in(header) for header in pair.split("/")] == ["min", "max"]
    for header in pair.split("/"):
        with pytest.raises(rot_net.InputError, match="--ignore-column"):
            load(tmp_path, nodes=header)


@pytest.mark.parametrize("header", ["lbound", "xmax", "upr", "no less than", "Not above"])
def test_limit_on_arcs_stops_the_run(tmp_path, header):
    with pytest.raises(rot_net.InputError, match="may be a limit"):
        load(tmp_path, arcs=header)


@pytest.mark.parametrize("header", INNOCENT.split(","))
def test_innocent_header_is_no_limit(header):
    assert limit_in(header) is None


def test_sheet_of_a_scenario_is_no_limit():
    assert [limit_in(title, is_title=True) for title in ("Low", "High", "Max")] == [None, None, "max"]

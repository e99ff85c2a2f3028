import io
import logging
import zipfile

import pytest
from openpyxl import Workbook

import rot_net
from rot_net.files.tables import sheets
from tests.helpers import near

# One problem in every form: Köln sends 1000 to A at 1.5 and 200 to B at 4; Lyon sends 600 to B at 2.25.
COST = 3650
TABLEAU = ",A,B,Supply\nKöln,1.5,4,1500\nLyon,-,2.25,600\nDemand,1000,800,\n"
LIST = "source,target,cost,supply,demand\nKöln,A,1.5,1500,1000\nKöln,B,4,1500,800\nLyon,B,2.25,600,800\n"
FORMS = {
    "tableau": TABLEAU,
    "repeated bounds": LIST,
    "bounds given once": LIST.replace("4,1500,800", "4,,"),
    "byte-order mark": TABLEAU.encode("utf-8-sig"),
    "utf-16": LIST.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": LIST.encode("utf-16-be"),
    "code page": TABLEAU.encode("cp1252"),
    "old line ends": LIST.replace("\n", "\r"),
    "decimal commas": TABLEAU.replace(",", ";").replace(".", ","),
    "declared separator": "sep=|\n" + LIST.replace(",", "|"),
    "thousands and currency": TABLEAU.replace("1500", '"1,500"').replace("1.5", "$1.50").replace("1000", "1 000"),
    "european thousands": LIST.replace(",", ";")
    .replace("2.25", "2,25 €")
    .replace("1.5", "1,5")
    .replace("1500", "1.500"),
    "case and spaces": " SOURCE , Target,COST,Supply,demand\nKöln ,a,1.5,1500,1000\n"
    " KÖLN,B, 4,1500,800\nLyon,b,2.25,600,800",
    "title": "Freight, spring\n\n" + TABLEAU + "\nPrices exclude tax\n",
    "title over a list": "Freight rates\n\n" + LIST + ",,,,\nTotal,,7.75,,\n",
    "empty rows and columns": "\n".join(f",{line.replace(',', ',,', 1)},,\n,,,,,," for line in TABLEAU.splitlines()),
    "usual words": LIST.replace("source,target,cost,supply", "Warehouse,Customer ID,Unit cost ($),Capacity"),
    "extra column": LIST.replace("\n", ",x\n").replace("demand,x", "demand,Carrier"),
    "blank for no route": TABLEAU.replace("-", ""),
    "M for no route": TABLEAU.replace("-", "M"),
    "no route in a list": LIST + "Lyon,A,M,600,1000\n",
    "total in the corner": TABLEAU.replace("800,", "800,1800"),
    "from and to": TABLEAU.replace(",A", "From \\ To,A"),
    "transposed": ",Köln,Lyon,Demand\nA,1.5,-,1000\nB,4,2.25,800\nSupply,1500,600,\n",
    "margins first": ",Supply,A,B\nDemand,,1000,800\nKöln,1500,1.5,4\nLyon,600,-,2.25\n",
    "amounts outside labels": ",,1000,800\n,,A,B\n1500,Köln,1.5,4\n600,Lyon,-,2.25\n",
    "no labels, amounts first": ",1000,800\n1500,1.5,4\n600,-,2.25\n",
    "no labels, amounts last": "1.5,4,1500\n-,2.25,600\n1000,800,1800\n",
}


def saved(tmp_path, content, name="t.csv"):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return tmp_path / name


@pytest.mark.parametrize("in_bulk", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_form_gives_the_same_result(tmp_path, monkeypatch, form, in_bulk):
    monkeypatch.setattr(sheets, "LONG_FROM", 0 if in_bulk else 1e9)
    result = rot_net.solve(saved(tmp_path, FORMS[form]))
    assert (result.status, result.value) == ("solved", near(COST))
    assert result.sources == (["s1", "s2"] if "no labels" in form else ["Köln", "Lyon"])


def test_one_of_a_kind_is_counted_in_the_singular(tmp_path, caplog):
    with caplog.at_level(logging.INFO, "rot_net"):
        problem = rot_net.load(saved(tmp_path, "From,To,Cost,Supply,Demand\nLyon,A,2,5,3\n"))
    assert "1 source, 1 target, 1 edge" in caplog.text
    assert repr(problem) == "Problem(1 source, 1 target, 1 edge, 0 attacked)"


def test_three_files_and_the_note_on_how_they_were_read(tmp_path, caplog):
    edges = saved(tmp_path, "From,To,Rate\nKöln,A,1.5\nKöln,B,4\nLyon,B,2.25\n")
    sources = saved(tmp_path, "Plants\nPlant,Capacity\nköln,1500\nLyon,600\nTotal,2100\n", "s.csv")
    targets = saved(tmp_path, "Market\tRequirement\nA\t1000\nB\t800\n", "d.tsv")
    with caplog.at_level(logging.INFO, "rot_net"):
        assert rot_net.solve(rot_net.load(edges, sources=sources, targets=targets)).value == near(COST)
    assert "read as an edge list of costs to minimise: 2 sources, 2 targets, 3 edges" in caplog.text
    assert "skipped the totals in row 5" in caplog.text


def test_note_counts_the_cells_taken_for_no_route(tmp_path, caplog):
    with caplog.at_level(logging.INFO, "rot_net"):
        rot_net.load(saved(tmp_path, TABLEAU.replace("-", "n/a")))
    assert "3 edges; separated by commas; 1 blank or marked as no route" in caplog.text


def test_maximize_reads_a_tableau_as_utilities(tmp_path):
    assert rot_net.solve(rot_net.load(saved(tmp_path, TABLEAU), maximize=True)).value == near(1500 + 2000 + 675)


@pytest.mark.parametrize(
    ("content", "said", "answer", "value"),
    [
        (";A;Supply\nx;1.250;9\nDemand;2;\n", '"1.250" could be 1.25 or 1250', {"decimal": "comma"}, 2500),
        ("9,1,1\n5,2,3\n6,4,20\n", "--amounts first or --amounts last", {"amounts": "first"}, 5),
    ],
)
def test_doubt_names_the_flag_that_settles_it(tmp_path, content, said, answer, value):
    with pytest.raises(rot_net.InputError, match=said):
        rot_net.load(saved(tmp_path, content))
    assert rot_net.solve(rot_net.load(tmp_path / "t.csv", **answer)).value == near(value)


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (LIST.replace("4,1500", "4,1400"), 'row 3: supply of "Köln" is 1400 here, but 1500 in row 2'),
        (LIST + "köln,a,9,1500,1000\n", 'row 5: duplicate edge from "Köln" to "A": it is in row 2 too'),
        (LIST.replace("2.25", "2,25"), "row 4: this row has more cells than the header"),
        (LIST.replace("demand", "demnad"), 'unknown column "demnad". Did you mean "demand"'),
        ("source,cost,supply\nKöln,1.5,1500\nLyon,2,600\n", "no header with source, target and cost"),
        (TABLEAU.replace("2.25", "two"), 'row 3, column 3: cost must be a finite number, not "two"'),
        (TABLEAU.replace("2.25", '"2,25"'), "has a decimal point, but"),
        (TABLEAU.replace("600", ""), "row 3: the supply is missing"),
        ("hello\nworld\n", "found neither an edge list"),
        ("", "the file is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a text file"),
        (b"PK\x03\x04 broken", "not a readable XLSX workbook"),
    ],
)
def test_mistake_is_named_with_its_place(tmp_path, content, said):
    with pytest.raises(rot_net.InputError, match=said):
        rot_net.load(saved(tmp_path, content))


def workbook(path, cached=None, titles=("Costs",), formula="=2*2"):
    book = Workbook()
    for title in titles:
        sheet = book.create_sheet(title)
        for row in (
            ["Freight"],
            [],
            [None, "A", "B", "Supply"],
            ["Köln", 1.5, formula, 1500],
            ["Lyon", None, 2.25, 600],
        ):
            sheet.append(row)
        sheet.append(["Demand", 1000, 800])
    book.save(plain := io.BytesIO())
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            content = old.read(name).replace(b"<v></v>", b"<v/>").replace(b"<v />", b"<v/>")
            new.writestr(name, content.replace(b"<v/>", b"<v>%s</v>" % cached) if cached else content)
    return path


def test_workbook_uses_the_saved_value_of_a_formula(tmp_path):
    assert rot_net.solve(workbook(tmp_path / "b.xlsx", b"4", formula="=FACT(2)*2")).value == near(COST)


@pytest.mark.parametrize("placeholder", [None, b"0"])
def test_formula_that_was_never_calculated_is_computed_or_named(tmp_path, placeholder):
    assert rot_net.solve(workbook(tmp_path / "b.xlsx", placeholder)).value == near(COST)
    with pytest.raises(rot_net.InputError, match=r"cell .*C4: the formula =FACT\(2\)\*2 .* no saved value"):
        rot_net.load(workbook(tmp_path / "b.xlsx", placeholder, formula="=FACT(2)*2"))


def test_several_sheets_need_a_choice(tmp_path):
    book = workbook(tmp_path / "b.xlsx", b"4", ("May", "June"))
    with pytest.raises(rot_net.InputError, match=r"May and June\. Choose with --sheet"):
        rot_net.load(book)
    assert rot_net.solve(f"{book}#june").value == near(COST)


def test_files_past_the_limits_are_refused_unread(tmp_path):
    with zipfile.ZipFile(tmp_path / "b.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", b" " * (70 << 20))
    with pytest.raises(rot_net.InputError, match="unpacks to 70 MiB"):
        rot_net.load(tmp_path / "b.xlsx")
    with (tmp_path / "t.csv").open("wb") as hollow:
        hollow.truncate(sheets.MOST_TEXT_BYTES + 1)
    with pytest.raises(rot_net.InputError, match="larger than the limit"):
        rot_net.load(tmp_path / "t.csv")


@pytest.mark.parametrize(("name", "value"), [("tableau", 12000), ("bom-semicolon", 375), ("margins-first", 251)])
def test_real_tableau(public, name, value):
    assert rot_net.solve(public / "tables" / f"{name}.csv").value == near(value)


def test_real_padded_tableau_is_infeasible(public):
    reason = rot_net.solve(public / "tables/excel-padding.csv").reason
    assert "at least 500" in reason
    assert "at most 50." in reason


def test_real_three_files(public):
    folder = public / "tables/three-files"
    problem = rot_net.load(folder / "cost_matrix.csv", sources=folder / "supply.csv", targets=folder / "demand.csv")
    assert rot_net.solve(problem).value == near(16873.386)

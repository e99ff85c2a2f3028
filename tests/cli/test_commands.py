import csv
import io
import json
import os
import pty
import subprocess

import pytest

import rot_net
from tests.helpers import CASES, COMMAND, PAPER, cli, cli_json, near


@pytest.mark.slow
def test_demo_shows_the_plan_the_attack_and_the_value(tmp_path):
    done = cli("run", "paper", "--delay", "2ms", "--jitter", "1ms", "--loss", "10%", "--out", tmp_path)
    assert done.returncode == 0
    assert all(text in done.stdout for text in ("Plan", "Attack", "-3.262", "solved: value 199.9615"))
    assert "round 8" in done.stderr
    assert "\x1b" not in done.stdout + done.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["plan.csv", "plan.xlsx", "report.html", "result.json"]
    assert cli("verify", "paper", tmp_path).returncode == 0


@pytest.mark.moderate
def test_json_has_the_fields_of_the_contract():
    result = cli_json("run", "paper", "--runtime", "virtual", "--loss", "10%", "--delay", "20ms")
    figures = {"value", "bound", "gap", "violation", "under_attack", "without_attack", "rounds", "seconds"}
    assert (result["format"], result["status"], result["value"]) == (1, "solved", near(PAPER))
    assert figures <= result.keys()
    assert result["plan"][0] == {"source": "s1", "target": "t2", "amount": pytest.approx(0.89, abs=1e-3)}
    assert result["attack"][0] == {"source": "s1", "target": "t2", "shift": pytest.approx(-3.728, abs=1e-3)}
    assert result["messages"]["sent"] == sum(link["sent"] for link in result["links"])


@pytest.mark.moderate
def test_progress_is_live_on_a_terminal():
    ours, theirs = pty.openpty()
    command = [*COMMAND, "run", "paper", "--runtime", "virtual", "--json"]
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=theirs, env=os.environ | {"TERM": "xterm"})
    shown = os.read(ours, 65536)
    for end in (ours, theirs):
        os.close(end)
    assert json.loads(done.stdout)["status"] == "solved"
    assert b"\x1b[2K" in shown


@pytest.mark.parametrize(
    ("arguments", "status"),
    [(["solve", "paper", "--max-rounds", 9], "not_converged"), (["run", CASES / "short-supply.toml"], "infeasible")],
)
@pytest.mark.moderate
def test_other_endings_exit_1_with_a_reason(arguments, status):
    result = cli_json(*arguments, status=1)
    assert (result["status"], bool(result["reason"])) == (status, True)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("run papre", 'Did you mean "paper"?'),
        ("solve nothing.toml", "nothing.toml: there is no such file"),
        ("run paper --loss 101%", "--loss: 101% is outside 0–100%"),
        ("run paper --loss=-1%", "--loss: -1% is negative"),
        ("run paper --delay soon", '--delay: cannot read "soon"'),
        ("run paper --runtime cloud", "--runtime"),
        ("run paper --services 2", "at least 3"),
        ("run paper --method paper --pacing free", "needs lockstep"),
        ("solve paper --tol nan", "tol must be"),
        ("solve paper --eta 0", "eta must be"),
        ("solve paper --method conc", 'Did you mean "conic"?'),
        ("solve paper --attack t9=1", 'unknown target "t9"'),
        ("solve paper --attack t1", "Write it like"),
        ("solve paper --out /dev/null/x", "cannot make this folder"),
        ("sweep paper --loss 0,x", '--loss: cannot read "x"'),
        ("generate sparce", 'Did you mean "sparse"?'),
        ("run paper --seed 99999999999999999999999 --json", "--seed must be"),
        ("run paper --privacy 1", "needs --sensitivity"),
        ("sweep paper --lie noise", "Name the liar"),
        ("report .", "found no result.json"),
    ],
)
@pytest.mark.moderate
def test_bad_input_gets_one_line_and_exit_2(tmp_path, arguments, said):
    done = cli(*arguments.split(), cwd=tmp_path)
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (2, "", 1)
    assert said in done.stderr


@pytest.mark.moderate
def test_unbounded_problem_is_bad_input(tmp_path):
    (tmp_path / "t.csv").write_text("source,target,utility\na,b,3\n")
    done = cli("run", tmp_path / "t.csv")
    assert (done.returncode, 'unbounded: every unit from "a" to "b"' in done.stderr) == (2, True)


@pytest.mark.moderate
def test_names_cannot_steer_the_terminal(tmp_path):
    rot_net.Problem([[1]], supply=1, demand=1, sources=["[red]a\x1b[2J"]).save(tmp_path / "t.toml")
    assert "[red]a\\x1b[2J" in cli("solve", tmp_path / "t.toml").stdout


@pytest.mark.slow
def test_tableau_with_an_attacker_is_imported_for_editing(tmp_path):
    table = tmp_path / "cannery.csv"
    table.write_text(
        ",New York,Chicago,Topeka,Supply\nSeattle,0.225,0.153,0.162,350\n"
        "San Diego,0.225,0.162,0.126,600\nDemand,325,300,275\n"
    )
    attack = ["--attack", "New York=0.0025", "--attack", "chicago=0.0025", "--attack-cost", 20]
    assert cli_json("solve", table, *attack)["value"] == near(174.218897)
    assert "read as a tableau" in cli("import", table, *attack, cwd=tmp_path).stderr
    assert cli_json("solve", tmp_path / "cannery.toml")["value"] == near(174.218897)
    assert cli_json("solve", tmp_path / "cannery.toml", "--no-attack")["value"] == near(153.675)
    assert "--force" in cli("import", table, cwd=tmp_path).stderr


@pytest.mark.slow
def test_assess_shows_what_resilience_buys(tmp_path):
    (tmp_path / "mine.csv").write_text("from,to,quantity\ns1,t2,4\ns2,t3,1\n")
    resilient, naive, mine = cli_json("assess", "paper", "--plan", tmp_path / "mine.csv")["plans"]
    assert (resilient["guarantee"], naive["guarantee"]) == pytest.approx((199.9615, 197.504), abs=1e-3)
    assert naive["without_attack"] == near(205.25)
    assert mine["losses"] == [{"target": "t2", "loss": near(4 * 15**0.5)}]
    assert mine["breaches"] == ["t2 gets 4, above its max of 3"]
    assert "197.504" in cli("assess", "paper").stdout


@pytest.mark.slow
def test_sweep_writes_a_row_per_run_and_a_summary(tmp_path):
    grid = ["sweep", "cannery", "--loss", "0,30%", "--delay", "5ms,50ms", "--pacing", "lockstep,free", "--seeds", 2]
    done = cli(*grid)
    rows = list(csv.DictReader(io.StringIO(done.stdout)))
    assert len({(row["loss"], row["delay"], row["pacing"], row["seed"]) for row in rows}) == len(rows) == 16
    assert all(float(row["value"]) == near(153.675) for row in rows)
    assert "Medians" in done.stderr
    assert cli(*grid, "--out", tmp_path).returncode == 0
    assert (tmp_path / "sweep.csv").read_text() == done.stdout
    report = (tmp_path / "report.html").read_text()
    assert cli("report", tmp_path).returncode == 0
    assert len((tmp_path / "report.html").read_text()) == pytest.approx(len(report), abs=200)


@pytest.mark.slow
def test_soak_command_counts_its_schedules():
    done = cli("soak", "--runs", 2, "--seed", 50)
    assert (done.returncode, done.stdout.splitlines()[-1]) == (0, "2 schedules, 0 wrong")


@pytest.mark.moderate
def test_generate_is_seeded(tmp_path):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        assert cli("generate", "sparse", "--edges", "5e3", "--seed", seed, "--out", tmp_path / name).returncode == 0
    a, b, c = ((tmp_path / name / "sparse-edges.csv").read_bytes() for name in "abc")
    assert a == b != c
    assert (
        repr(rot_net.load(tmp_path / "a/sparse.toml")) == "Problem(100 sources, 1000 targets, 5000 edges, 300 attacked)"
    )


@pytest.mark.slow
def test_reproduce_draws_every_figure_and_matches_the_paper(tmp_path):
    done = cli("reproduce", "--out", tmp_path, "--runtime", "virtual")
    assert done.returncode == 0
    assert [path.read_bytes()[:4] for path in tmp_path.iterdir()] == [b"\x89PNG"] * 8
    assert all(done.stdout.count(value) == 2 for value in ("194.897", "202.523", "-3.728, -1.051", "-0.239, -3.866"))
    assert all(done.stdout.count(value) == 2 for value in ("189.314", "278.026", "192.927"))


def test_help_shows_no_type_after_a_switch():
    shown = cli("run", "--help").stdout
    assert ("--whole" in shown, "<bool" in shown.lower()) == (True, False)


@pytest.mark.slow
def test_sweep_varies_the_lie():
    rows = csv.DictReader(io.StringIO(cli("sweep", "liar", "--lie", "none,stubborn,s1=inflate", "--seeds", 1).stdout))
    assert [(row["status"], row["accused"]) for row in rows] == [("solved", ""), ("disputed", "t3"), ("disputed", "s1")]


@pytest.mark.moderate
def test_progress_includes_the_constant_and_assess_shows_no_rounding_error(tmp_path):
    (tmp_path / "a.toml").write_text(
        'constant = 100\nsources = [{ name = "a", max = 9 }, { name = "b", max = 9 }]\n'
        'targets = [{ name = "x", demand = 4, attack_budget = 0.3 }]\n'
        'edges = [{ source = "a", target = "x", cost = 1 }, { source = "b", target = "x", cost = 7 }]'
    )
    done = cli("assess", tmp_path / "a.toml")
    assert " value 10" in done.stderr
    assert "improves the value by 0, and costs 0 " in " ".join(done.stdout.split())

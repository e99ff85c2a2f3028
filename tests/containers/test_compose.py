import json
from contextlib import contextmanager

import pytest
from openpyxl import Workbook

import rot_net
from tests.containers.engine import Project, run
from tests.helpers import PAPER, ROOT, THIRTY, cli, near, wait_until

pytestmark = pytest.mark.containers


def inspect(container):
    return json.loads(run("docker", "inspect", container).stdout)[0]


def test_demo_prints_the_value_and_exits_with_its_status(demo):
    done = demo.compose("up", "--exit-code-from", "observer", ONCE="1")
    assert "solved: value 199.9615" in done.stdout
    assert "s1: share: s1 -> t4: 3" in done.stdout


def test_containers_are_confined_stay_up_and_stop_promptly(demo):
    demo.up(DELAY="8ms", JITTER="0", LOSS="30%")
    result = demo.result()
    assert result["value"] == near(PAPER)
    assert result["messages"]["dropped"] / result["messages"]["sent"] == pytest.approx(0.3, abs=0.03)
    source = demo.container("s1")
    assert run("docker", "exec", source, "id", "-u").stdout.strip() == "10001"
    mounts = inspect(source)["Mounts"]
    assert [mount["Source"].rsplit("/", 1)[1] for mount in mounts if mount["Type"] == "bind"] == ["s1.toml"]
    assert [mount["Destination"] for mount in mounts if mount["RW"]] == ["/keys/own"]
    assert inspect(demo.container("observer"))["State"]["Running"]
    demo.compose("stop", "--timeout", "60")
    # A service that ignored SIGTERM would have been killed, and show 137.
    assert [inspect(demo.container(name))["State"]["ExitCode"] for name in ("s1", "t2", "observer")] == [0, 0, 0]


def test_killed_services_rejoin_even_at_a_new_address(demo):
    demo.reach_mid_run()
    source, target, network = demo.container("s1"), demo.container("t3"), f"{demo.name}_default"
    before = inspect(target)["NetworkSettings"]["Networks"][network]["IPAddress"]
    run("docker", "kill", target)
    squatter = run(
        "docker", "run", "-d", "--init", "--network", network, "--entrypoint", "sleep", inspect(source)["Image"], "600"
    ).stdout.strip()
    try:
        run("docker", "kill", source)
        run("docker", "start", source, target)
        assert inspect(target)["NetworkSettings"]["Networks"][network]["IPAddress"] != before
        demo.hurry()
        result = demo.result()
    finally:
        run("docker", "rm", "-f", squatter)
    assert (result["status"], result["value"]) == ("solved", near(PAPER))
    assert "epoch 1" in demo.logs("t1") or "epoch 2" in demo.logs("t1")


def test_disconnected_container_is_waited_for(demo):
    demo.reach_mid_run()
    target, network = demo.container("t2"), f"{demo.name}_default"
    run("docker", "network", "disconnect", network, target)
    wait_until(lambda: any(node["state"] == "down" for node in demo.state()["graph"]["nodes"]), "t2 to be missed")
    run("docker", "network", "connect", "--alias", "t2", network, target)
    demo.hurry()
    result = demo.result()
    assert (result["status"], result["value"]) == ("solved", near(PAPER))


def test_container_stopped_for_good_is_named_and_a_plan_remains(demo):
    demo.environment["PATIENCE"] = "15s"
    demo.reach_mid_run()
    run("docker", "stop", demo.container("t4"))
    result = demo.result()
    assert (result["status"], result["lost"]) == ("unreachable", ["t4"])
    assert "t4" in result["reason"]
    assert sum(row["amount"] for row in result["plan"]) > 5


def test_negotiation_finishes_without_the_observer(demo):
    demo.compose("up", "-d", "t5", "attacker-t2", "s2", "t1", "t2", DELAY="2ms")
    wait_until(lambda: "negotiating" in demo.logs("s2"), "the first half to start")
    demo.compose("up", "-d", "s1", "t3", "t4", "attacker-t5", DELAY="2ms")
    wait_until(lambda: "share: s2 -> t3: 4" in demo.logs("t3"), "t3 to log its share")
    assert "solved after" in demo.logs("t3")


def test_deployed_study_runs_in_eight_services(base, tmp_path):
    with deployed(base, tmp_path, "thirty", "--services", 8, "--loss", "5%") as project:
        project.up()
        result = project.result()
    assert (result["status"], result["value"], len(result["services"])) == ("solved", near(THIRTY), 8)


def test_killing_both_attackers_changes_nothing(demo):
    demo.reach_mid_run()
    demo.compose("kill", "attacker-t2", "attacker-t5")
    demo.hurry()
    result = demo.result()
    assert (result["status"], result["value"], len(result["stood_in"])) == ("solved", near(PAPER), 2)


@contextmanager
def deployed(base, folder, *arguments):
    done = cli("deploy", *arguments, "--out", folder)
    assert done.returncode == 0, done.stderr
    project = Project(folder, base)
    try:
        yield project
    finally:
        project.remove()


def test_own_method_is_shipped_and_follows_a_trace(base, tmp_path):
    (tmp_path / "link.csv").write_text("time,delay,loss\n0s,1ms,10%\n1s,2ms,0%\n")
    flags = ["--method", ROOT / "examples/own_method.py", "--tol", "1e-5", "--link-trace", tmp_path / "link.csv"]
    with deployed(base, tmp_path, "paper", "--services", 3, *flags) as project:
        project.up()
        result = project.result()
    assert (result["status"], result["value"], result["options"]["method"]) == ("solved", near(PAPER), "own_method.py")
    assert result["messages"]["dropped"] > 0


def test_method_that_owns_its_messages_is_shipped_with_its_parameters(base, tmp_path):
    flags = ["--method", ROOT / "examples/event_triggered.py", "--param", "period=0.02", "--tol", "1e-4"]
    with deployed(base, tmp_path, "paper", "--services", 3, "--loss", "10%", *flags) as project:
        project.up()
        result = project.result()
    assert (result["status"], result["value"]) == ("solved", pytest.approx(PAPER, rel=1e-4))
    assert result["options"]["parameters"] == {"period": "0.02"}


def test_liar_is_named_and_put_out(base, tmp_path):
    with deployed(base, tmp_path, "liar", "--on-lost", "replan", "--delay", "2ms") as project:
        project.up()
        result = project.result()
    assert (result["status"], result["accused"], result["lost"]) == ("solved", ["t3"], ["t3"])


def test_parties_with_their_own_spreadsheets_reach_the_joined_plan(base, tmp_path):
    given = {"sources": ["a"], "targets": ["x", "y"], "supply": 5, "target_max": [3, 4], "attack_budget": [4, 0]}
    rot_net.Problem(target_utility=[[0, 0]], **given).save(tmp_path / "t.toml")
    joined = rot_net.solve(rot_net.Problem(target_utility=[[9, 3]], source_utility=[[1, 2]], **given))
    book = Workbook()
    for row in (["Partner", "Utility"], ["y", 2], ["x", 1]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    (tmp_path / "x.csv").write_text("partner,utility\na,9\n")
    (tmp_path / "y.csv").write_text("partner,utility\na,3\n")
    flags = [word for file in ("a.xlsx", "x.csv", "y.csv") for word in ("--data", f"{file[0]}={tmp_path / file}")]
    with deployed(base, tmp_path, tmp_path / "t.toml", *flags) as project:
        project.up()
        result = project.result()
    assert "utility" not in (tmp_path / "nodes/x.toml").read_text().replace("any_utilities", "")
    assert (result["value"], [row["amount"] for row in result["plan"]]) == (near(joined.value), near(joined.amounts))


def test_food_bank_runs_with_a_container_for_each_party(base, tmp_path):
    with deployed(base, tmp_path, "food-bank") as project:
        project.up()
        result = project.result()
        assert "short: pantry1 lacks" in project.logs("pantry1")
    assert (result["status"], result["value"], len(result["services"])) == ("solved", near(1718), 9)


def test_community_runs_with_no_cvxpy_in_its_image(base, tmp_path):
    with deployed(base, tmp_path, "community") as project:
        project.up()
        result = project.result()
        imported = run("docker", "exec", project.container("home0"), "python3", "-c", "import cvxpy", check=False)
    assert (result["status"], result["value"], len(result["services"])) == ("solved", near(573.711962), 4)
    assert "No module named 'cvxpy'" in imported.stderr


def test_restarted_container_keeps_its_noise(base, tmp_path):
    with deployed(base, tmp_path, "private", "--services", 2, "--privacy", 10, "--sensitivity", 2) as project:
        project.up()
        first = project.result()
        project.compose("down")
        project.up()
        second = project.result()
    assert (first["status"], first["privacy"]["private"], first["value"] != near(17.2)) == ("solved", True, True)
    assert second["value"] == first["value"]


@pytest.mark.parametrize("kills_a_depot", [False, True])
def test_depots_are_certified(base, tmp_path, kills_a_depot):
    with deployed(base, tmp_path, "depots", "--examine") as project:
        project.reach_mid_run()
        if kills_a_depot:
            depot = project.container("h0")
            run("docker", "kill", depot)
            run("docker", "start", depot)
        project.hurry()
        result = project.result()
    assert (result["status"], result["value"]) == ("solved", near(2423.856488))
    assert [row["name"] for row in result["services"] if row["role"] == "hub"] == ["h0", "h1", "h2"]


def test_containers_join_and_leave_with_the_updates(base, tmp_path):
    with deployed(base, tmp_path, "changing") as project:
        project.up()
        phases = project.result()["phases"]
    assert [phase["value"] for phase in phases] == [near(189.313945), near(278.026384), near(192.926798)]

"""Real sockets and real processes."""

import asyncio
import json
import resource
import signal
import subprocess

import psutil
import pytest

import rot_net
from rot_net.files.formats.results import read_trace
from rot_net.runtimes.processes import CAN_FORK
from tests.helpers import COMMAND, PAPER, cli, near, wait_until

pytestmark = pytest.mark.slow


def services_of(parent):
    found = {}
    for child in parent.children():
        try:
            command = child.cmdline()
            if "rot_net.runtimes.child" in command:
                found[command[-1]] = child
            elif "rot_net.runtimes.fork_server" in command:
                found |= {service.name(): service for service in child.children()}
        except psutil.Error:
            continue
    return found


def all_gone(processes):
    def gone(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return all(map(gone, processes))


@pytest.mark.parametrize("loss", [0, 0.3, 0.6])
@pytest.mark.parametrize("runtime", ["virtual", "local", "processes"])
async def test_plan_is_bit_identical_in_every_runtime_at_any_loss(runtime, loss):
    reference = await rot_net.negotiate_async("paper", runtime="virtual", delay="1ms")
    result = await rot_net.negotiate_async("paper", runtime=runtime, loss=loss)
    assert (result.status, result.value, result.rounds <= 200) == ("solved", reference.value, True)
    assert result.amounts.tobytes() == reference.amounts.tobytes()
    assert result.messages["dropped"] / result.messages["sent"] == pytest.approx(loss, abs=0.05)


@pytest.mark.parametrize("runtime", ["local", "processes"])
async def test_delay_is_real_and_every_message_is_traced(runtime, tmp_path):
    trace = tmp_path / "trace.jsonl"
    result = await rot_net.negotiate_async(
        "cannery", runtime=runtime, delay="60ms", jitter="10ms", max_rounds=8, trace=trace
    )
    # A busy machine can only add to a delay, so the upper limit is loose.
    assert all(0.052 < link["delay"] < 0.5 for link in result.links)
    assert result.seconds > 16 * 0.05
    assert len(list(read_trace(trace))) == result.messages["sent"]


@pytest.mark.parametrize("runtime", ["local", "processes"])
async def test_free_pacing_over_sockets(runtime):
    result = await rot_net.negotiate_async("paper", runtime=runtime, pacing="free", delay="3ms", loss=0.2)
    assert (result.status, result.value) == ("solved", near(PAPER))


async def test_crash_event_kills_the_process_and_its_successor_rejoins():
    network = {"delay": "20ms", "events": [{"at": "1s", "action": "crash", "node": "t2", "for": "200ms"}]}
    running, lives = asyncio.ensure_future(rot_net.negotiate_async("paper", network=network)), set()
    while not running.done():
        lives |= {child.pid for name, child in services_of(psutil.Process()).items() if name == "t2"}
        await asyncio.sleep(0.05)
    assert (running.result().status, running.result().value, len(lives)) == ("solved", near(PAPER), 2)


async def test_processes_start_from_scratch_where_there_is_no_fork(monkeypatch):
    monkeypatch.setattr("rot_net.runtimes.processes.CAN_FORK", False)
    monkeypatch.delattr("rot_net.runtimes.processes._ForkServer")
    assert (await rot_net.negotiate_async("cannery")).status == "solved"


@pytest.mark.skipif(not CAN_FORK, reason="there is no fork server on this system")
async def test_run_survives_its_fork_server():
    network = {"delay": "20ms", "events": [{"at": "1s", "action": "crash", "node": "t2", "for": "200ms"}]}
    running = asyncio.ensure_future(rot_net.negotiate_async("paper", network=network))
    async with asyncio.timeout(120):
        while len(children := services_of(psutil.Process())) < 9:
            await asyncio.sleep(0.05)
    children["s1"].parent().kill()
    assert (await running).value == near(PAPER)
    wait_until(lambda: all_gone(children.values()), "the children to go")


async def test_one_scenario_file_works_on_one_loop_too():
    result = await rot_net.negotiate_async("partition", runtime="local")
    assert (result.value, result.seconds > 3.5) == (near(PAPER), True)


async def test_survivors_replan_across_processes():
    network = {"delay": "10ms", "events": [{"at": "300ms", "action": "leave", "node": "t3"}]}
    real, simulated = [
        await rot_net.negotiate_async("paper", runtime=runtime, network=network, on_lost="replan", patience="4s")
        for runtime in ("processes", "virtual")
    ]
    assert (real.status, real.lost, real.value) == ("solved", ["t3"], near(simulated.value))


async def test_cancelling_the_awaitable_ends_every_process():
    running = asyncio.ensure_future(rot_net.negotiate_async("paper", delay="1s"))
    async with asyncio.timeout(120):
        while len(children := services_of(psutil.Process())) < 9:
            await asyncio.sleep(0.05)
    running.cancel()
    with pytest.raises(asyncio.CancelledError):
        await running
    assert all_gone(children.values())


@pytest.fixture
def mid_run():
    """A slow run that has passed its first audit."""
    arguments = ["run", "paper", "--delay", "100ms", "--patience", "5s", "--json"]
    with subprocess.Popen(
        [*COMMAND, *arguments], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as launcher:
        assert any(line.startswith("round") for line in launcher.stderr)
        children = services_of(psutil.Process(launcher.pid))
        assert len(children) == 9
        yield launcher, children
        launcher.kill()
    wait_until(lambda: all_gone(children.values()), "the children to go")


def test_no_child_outlives_a_killed_launcher(mid_run):
    launcher, children = mid_run
    launcher.kill()
    assert wait_until(lambda: all_gone(children.values()), "the children to go", 30)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_interrupt_gives_the_best_plan_so_far(mid_run, number):
    launcher, children = mid_run
    listening = [c.laddr.ip for child in children.values() for c in child.net_connections() if c.status == "LISTEN"]
    launcher.send_signal(number)
    result = json.loads(launcher.stdout.read())
    assert (launcher.wait(), result["status"], listening) == (1, "interrupted", ["127.0.0.1"] * 5)
    assert result["plan"]
    assert result["value"] <= PAPER <= result["bound"]


def test_killed_service_is_unreachable_by_name(mid_run):
    launcher, children = mid_run
    children["s2"].kill()
    result = json.loads(launcher.stdout.read())
    assert (launcher.wait(), result["status"], result["lost"]) == (1, "unreachable", ["s2"])
    assert result["reason"].startswith("s2 stayed silent")
    assert any(row["source"] == "s2" for row in result["plan"])


def test_low_descriptor_limit_gets_a_clear_message():
    done = cli(
        "run", "thirty", "--runtime", "local", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (128, 128))
    )
    assert done.returncode == 2
    assert "open files, and the limit is 128" in done.stderr


@pytest.mark.parametrize("runtime", ["local", "processes"])
async def test_trace_and_lie_work_over_sockets(runtime):
    recorded = await rot_net.negotiate_async("recorded", runtime=runtime)
    assert (recorded.status, recorded.messages["dropped"] > 0) == ("solved", True)
    network = {"delay": "1ms", "events": [{"at": "0s", "action": "lie", "node": "t3", "how": "noise"}]}
    lied_to = await rot_net.negotiate_async("paper", runtime=runtime, network=network)
    assert (lied_to.status, lied_to.accused) == ("disputed", ["t3"])


def test_killed_attacker_is_not_missed(mid_run):
    launcher, children = mid_run
    children["attacker:t2"].kill()
    result = json.loads(launcher.stdout.read())
    assert (launcher.wait(), result["value"], result["stood_in"][0]["target"]) == (0, near(PAPER), "t2")

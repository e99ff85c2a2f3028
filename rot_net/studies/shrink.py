"""Makes a failing schedule of the soak as short as it can be, and writes it as a topology."""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from rot_net.files.formats.topology import Topology
from rot_net.files.formats.writer import write_topology
from rot_net.network.scenario import read_scenario
from rot_net.studies.schedules import Schedule

FILE = "failure.toml"


def _with_events(schedule: Schedule, events: list[dict[str, Any]]) -> Schedule:
    lies = {event["node"]: event["how"] for event in events if event["action"] == "lie"}
    return replace(schedule, network=schedule.network | {"events": events}, lies=lies)


def shrunk(schedule: Schedule, fails: Callable[[Schedule], bool]) -> Schedule:
    """With the fewest of its events that still fail. There are few, so every subset is tried, the smallest first."""
    events = schedule.network["events"]
    for count in range(len(events)):
        for kept in combinations(events, count):
            if fails(shorter := _with_events(schedule, list(kept))):
                return shorter
    return schedule


def as_topology(schedule: Schedule) -> str:
    """The text of a file, and then that of each update's. The first line is a comment, with the command to run."""
    config = schedule.config
    flags = f"--seed {config.seed} --services {config.services} --pacing {config.pacing} --on-lost {config.on_lost}"
    with TemporaryDirectory(prefix="rot-net-") as folder:
        file = Path(folder) / FILE
        topology = Topology(schedule.game, read_scenario(schedule.network), schedule.network)
        _, *updates = write_topology(file, topology, overwrite=False)
        texts = [f"# rot-net run {FILE} --runtime virtual {flags}\n{file.read_text(encoding='utf-8')}"]
        texts += [f"# Save what follows as {one.name}.\n{one.read_text(encoding='utf-8')}" for one in updates]
        return "\n".join(texts)

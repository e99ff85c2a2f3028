"""The parties to an agreement, each with its key and its own data, started with `rot-net join`."""

import csv
import json
import shutil
import subprocess
import tomllib
from contextlib import ExitStack

import tomli_w

from rot_net.files.formats.agreement import read_agreement
from rot_net.files.text import Reading
from rot_net.network.keys import write_secret
from rot_net.party.signatures import check_share
from tests.deployments import reserve_port
from tests.helpers import COMMAND, ROOT

PRICES = ("cost", "source_utility", "target_utility")


class Parties(ExitStack):
    """`addresses` maps the parties that can be dialled to an address, or to a host that still needs a port."""

    def __init__(self, folder, addresses, topology=ROOT / "topologies/paper.toml"):
        super().__init__()
        self.folder = folder
        self.processes = {}
        problem = tomllib.loads(topology.read_text())
        self.names = [row["name"] for role in ("sources", "targets", "hubs") for row in problem.get(role, ())]
        self.agreement = problem | {
            "objective": "minimize" if "cost" in problem["edges"][0] else "maximize",
            "edges": [{key: row[key] for key in row if key not in PRICES} for row in problem["edges"]],
            "parties": {name: {"key": write_secret(folder / f"{name}.secret")} for name in self.names},
        }
        for name, address in addresses.items():
            has_port = address.rpartition(":")[2].isdigit()
            self.agreement["parties"][name]["address"] = address if has_port else f"{address}:{reserve_port(self)}"
        self.save()
        for name in self.names:
            self._write_data(name, problem["edges"])

    def _write_data(self, name, edges):
        rows = [(row["target"], row.get("source_utility", 0)) for row in edges if row["source"] == name]
        rows += [(row["source"], row.get("target_utility", row.get("cost"))) for row in edges if row["target"] == name]
        ends = ["partner"]
        sent = sum(row["source"] == name for row in edges)
        if 0 < sent < len(rows):  # a hub
            ends = ["source", "target"]
            rows = [(name, *row) for row in rows[:sent]] + [(row[0], name, row[1]) for row in rows[sent:]]
        with (self.folder / f"{name}.csv").open("w") as file:
            csv.writer(file).writerows([(*ends, "cost" if "cost" in edges[0] else "utility"), *rows])

    def save(self, file="agreement.toml", **changes):
        (self.folder / file).write_text(tomli_w.dumps(self.agreement | changes))

    def arguments(self, name, agreement="agreement.toml"):
        return ["join", agreement, "--as", name, "--key", f"{name}.secret", "--data", f"{name}.csv", "--out", name]

    def start(self, name, *flags, agreement="agreement.toml", prefix=(), stdout=subprocess.PIPE):
        """`prefix` is a command that runs it, as in another network namespace."""
        command = [*prefix, *COMMAND, *self.arguments(name, agreement), *map(str, flags)]
        process = subprocess.Popen(command, cwd=self.folder, stdout=stdout, text=True)
        self.processes[name] = self.enter_context(process)
        self.callback(process.kill)
        return process

    def share(self, name):
        return json.loads((self.folder / name / "share.json").read_text())

    def check_signatures(self, names=None):
        agreement = read_agreement(self.folder / "agreement.toml", Reading())
        for name in names or self.names:
            assert check_share(agreement, self.share(name)).faults == []
            assert not (self.folder / name / "accepted.json").exists()

    def plan(self):
        """Waits for all to end as solved. Both ends of every edge must hold the same row."""
        logs = {name: process.communicate(timeout=300)[0] for name, process in self.processes.items()}
        assert [process.returncode for process in self.processes.values()] == [0] * len(logs), logs
        self.check_signatures()
        rows = [tuple(row.values()) for name in self.names for row in self.share(name)["rows"]]
        assert all(rows.count(row) == 2 for row in rows)
        return [row[:3] for row in dict.fromkeys(rows)]


CASES = ROOT / "tests/party/cases"


class PrivateParties(Parties):
    """An agreement with each party's file beside it. Every party gets a key and an address."""

    def __init__(self, folder, case=None):
        ExitStack.__init__(self)
        if case:
            shutil.copytree(CASES / case, folder, dirs_exist_ok=True)
        self.folder = folder
        self.processes = {}
        self.agreement = tomllib.loads((folder / "agreement.toml").read_text())
        self.names = list(self.agreement["parties"])
        for name, table in self.agreement["parties"].items():
            table |= {"key": write_secret(folder / f"{name}.secret"), "address": f"127.0.0.1:{reserve_port(self)}"}
        self.save()

    def file(self, name):
        return next(path for path in self.folder.glob(f"{name}.*") if path.suffix in (".toml", ".csv", ".py"))

    def arguments(self, name, agreement="agreement.toml"):
        return ["join", agreement, "--as", name, "--key", f"{name}.secret", "--data", self.file(name), "--out", name]

    def shares(self, status=0):
        """Starts them all, and waits for their ends."""
        for name in self.names:
            self.start(name)
        logs = {name: process.communicate(timeout=300)[0] for name, process in self.processes.items()}
        assert [process.returncode for process in self.processes.values()] == [status] * len(logs), logs
        self.check_signatures()
        return {name: self.share(name) for name in self.names}

    def in_python(self, name, **more):
        """The arguments of `rot_net.join`."""
        own = {"key": self.folder / f"{name}.secret", "data": self.file(name), "wait": 120}
        return {"agreement": self.folder / "agreement.toml", "name": name} | own | more

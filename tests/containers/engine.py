"""Drives the real Docker engine, on containers and networks that these tests make."""

import hashlib
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import uuid
from pathlib import Path

from tests.helpers import ROOT, http, wait_until

DOCKERFILE = (ROOT / "nodes" / "Dockerfile").read_text()


def run(*command, check=True, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=1500, **options)
    assert done.returncode == 0 or not check, f"{command}:\n{done.stdout[-3000:]}\n{done.stderr[-3000:]}"
    return done


def engine_is_up():
    return shutil.which("docker") and run("docker", "info", check=False).returncode == 0


def base_image():
    """The users' base if it is here. Otherwise, where debootstrap can run, a Debian with the wheels on board."""
    usual = os.environ.get("BASE_IMAGE") or re.search(r"ARG BASE_IMAGE=(\S+)", DOCKERFILE)[1]
    installs = " ".join(re.findall(r"pip install (.*?) \\", DOCKERFILE))
    extras = ["clarabel", "openpyxl", "scipy"]  # for parties with their own models, --data and --examine
    packages = sorted([*(word for word in installs.split() if word[0].isalpha()), *extras])
    local = f"rot-net-test-base:{hashlib.sha256(' '.join(packages).encode()).hexdigest()[:12]}"
    for image in (usual, local):
        if run("docker", "image", "inspect", image, check=False).returncode == 0:
            return image
    if not shutil.which("debootstrap") or os.geteuid() != 0:
        return usual
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder) / "root"
        run("debootstrap", "--variant=minbase", "--include=python3,python3-venv", "bookworm", root)
        for unused in ("var/cache/apt", "var/lib/apt/lists", "usr/share/doc", "usr/share/locale", "usr/share/man"):
            shutil.rmtree(root / unused, ignore_errors=True)
        wheels = ("--only-binary=:all:", "--python-version=3.11", "--dest", root / "wheels")
        run(sys.executable, "-m", "pip", "download", *wheels, *packages)
        (root / "etc/pip.conf").write_text("[global]\nno-index = true\nfind-links = /wheels\n")
        run("tar", "-C", root, "-cf", Path(folder) / "base.tar", ".")
        run("docker", "import", Path(folder) / "base.tar", local)
    return local


def state_at(url):
    """The observer's state, or None while it does not answer."""
    try:
        status, body = http(url)
    except OSError:
        return None
    return json.loads(body) if status == 200 else None


class Project:
    """One Compose project. The engine picks the page's port."""

    def __init__(self, folder, base):
        self.name, self.folder = f"rotnet{uuid.uuid4().hex[:8]}", folder
        self.environment = os.environ | {"BASE_IMAGE": base, "PORT": "0", "COMPOSE_HTTP_TIMEOUT": "300"}
        self.environment["IMAGE"] = self.name

    def compose(self, *arguments, check=True, **variables):
        tool = ["docker-compose"] if shutil.which("docker-compose") else ["docker", "compose"]
        environment = self.environment | variables
        return run(*tool, "-p", self.name, *arguments, check=check, cwd=self.folder, env=environment)

    def remove(self):
        self.compose("down", "--volumes")
        run("docker", "rmi", self.name, check=False)

    def container(self, service):
        labels = f"label=com.docker.compose.project={self.name}", f"label=com.docker.compose.service={service}"
        return run("docker", "ps", "-aq", "--filter", labels[0], "--filter", labels[1]).stdout.strip()

    def logs(self, service):
        done = run("docker", "logs", self.container(service))
        return done.stdout + done.stderr

    def up(self, **variables):
        self.compose("up", "-d", **variables)
        port = run("docker", "port", self.container("observer"), "8080").stdout.split()[0]
        self.url = f"http://{port}"
        self.token = wait_until(lambda: re.search(r"API token: ([\w-]+)", self.logs("observer")), "the page")[1]

    def state(self):
        return state_at(f"{self.url}/api/state") or {"history": [], "status": "starting"}

    def set_links(self, **changes):
        assert http(f"{self.url}/api/links", changes, {"Authorization": f"Bearer {self.token}"})[0] == 200

    def reach_mid_run(self):
        """Start, and wait for the first audit. The links stay slow, so the rest takes long, until `hurry`."""
        self.up(DELAY="150ms", PATIENCE=self.environment.get("PATIENCE", "60s"))
        wait_until(lambda: self.state()["history"], "the first audit")
        assert self.state()["status"] == "negotiating"

    def hurry(self):
        self.set_links(delay="2ms", jitter="0")

    def result(self):
        return wait_until(lambda: state_at(f"{self.url}/api/result"), "the result", 300)

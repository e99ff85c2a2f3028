"""The docs and the layout say what is true."""

import ast
import re
import runpy
import shutil
import subprocess
import sys

import pytest

from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_examples_run(page, tmp_path):
    script = "\n".join(blocks(page, "python"))
    (tmp_path / "page.py").write_text(script)
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    done = subprocess.run([sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_links_between_pages_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())]
    assert links
    assert [(page.name, link) for page, link in links if not (page.parent / link).exists()] == []


@pytest.mark.moderate
def test_each_layer_imports_only_from_those_above_it_in_the_architecture_page():
    layers = re.findall(r"^\| `(\w+)(?:/|\.py)` \|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
    files = [path for path in (ROOT / "rot_net").rglob("*.py") if not path.name.startswith("__")]
    homes = {path: path.relative_to(ROOT / "rot_net").parts[0].removesuffix(".py") for path in files}
    assert set(layers) == set(homes.values())
    for path, home in homes.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("rot_net."):
                assert layers.index(node.module.split(".")[1]) <= layers.index(home), path
            if isinstance(node, ast.Import | ast.ImportFrom) and home in ("model", "audit", "methods", "protocol"):
                names = {alias.name for alias in node.names} if isinstance(node, ast.Import) else {node.module}
                assert not names & {"time", "asyncio", "socket", "zmq"}, path


def test_a_service_imports_nothing_heavy():
    code = "import sys, rot_net.runtimes.fork_server, rot_net.cli.party; print(*sys.modules)"
    loaded = set(
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    )
    assert not loaded & {"numba", "scipy", "aiohttp", "PIL", "plotly", "ot", "openpyxl"}


def test_protocol_names_no_method():
    files = (ROOT / "rot_net/protocol").rglob("*.py")
    assert [file.name for file in files if re.search("splitting|paper", file.read_text(), re.IGNORECASE)] == []


def test_tables_of_keys_and_features_are_those_of_the_code():
    with_tables = runpy.run_path(str(ROOT / "docs/generate.py"))["with_tables"]
    assert "`attack_limit`" in with_tables("<!-- table: edge --><!-- end -->")
    assert [page.name for page in PAGES if with_tables(page.read_text()) != page.read_text()] == []

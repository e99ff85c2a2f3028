"""The parts of the manual that come from the code.

It rewrites each table between `<!-- table: NAME -->` and `<!-- end -->`, so that the pages can be read without the
site too. The commands' flags go only into the site, since `--help` shows them to everyone else.
"""

import re
from collections.abc import Mapping
from itertools import groupby
from pathlib import Path
from typing import Any

from typer.main import get_command

from rot_net.cli.main import app
from rot_net.files import keys
from rot_net.prepare.compatibility import as_markdown

DOCS = Path(__file__).parent
FLAGS = DOCS.parent / "build/commands.md"


def key_table(meanings: Mapping[str, str]) -> str:
    """Neighbours with one meaning share a row."""
    lines = ["| key | meaning |", "|---|---|"]
    for meaning, names in groupby(meanings, meanings.__getitem__):
        lines.append(f"| {', '.join(f'`{name}`' for name in names)} | {meaning} |")
    return "\n".join(lines) + "\n"


TABLES = {
    "topology": key_table(keys.TOPOLOGY),
    "node": key_table(keys.NODE),
    "target": key_table(keys.TARGET_ONLY),
    "edge": key_table(keys.EDGE),
    "agreement": key_table(keys.AGREEMENT),
    "party": key_table(keys.PARTY),
    "features": as_markdown(),
}


def with_tables(page: str) -> str:
    def region(found: re.Match[str]) -> str:
        return f"<!-- table: {found[1]} -->\n\n{TABLES[found[1]]}\n<!-- end -->"

    return re.sub(r"<!-- table: (\w+) -->.*?<!-- end -->", region, page, flags=re.DOTALL)


def _flag_row(flag: Any) -> str:
    spelled = " ".join(filter(None, [", ".join(flag.opts), (flag.metavar or "").strip()]))
    if flag.param_type_name == "argument":
        spelled = flag.metavar or flag.name.upper()
    meaning = (flag.help or "").replace("|", "\\|").replace("*", "\\*").replace("\n", " ")
    return f"| `{spelled}` | {meaning} |"


def commands() -> str:
    program: Any = get_command(app)
    lines = []
    for name, command in program.commands.items():
        lines += [f"## {name}", "", command.help, "", "| argument | meaning |", "|---|---|"]
        lines += [_flag_row(flag) for flag in command.params if not flag.hidden]
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    for path in DOCS.glob("*.md"):
        path.write_text(with_tables(path.read_text("utf-8")), "utf-8")
    FLAGS.parent.mkdir(exist_ok=True)
    FLAGS.write_text(commands(), "utf-8")

"""A party's share as files: share.csv, share.xlsx and share.json. docs/parties.md describes them."""

from pathlib import Path

import orjson

from rot_net.files.staging import staged
from rot_net.files.text import as_text, write_file
from rot_net.report.xlsx import write_sheets
from rot_net.service.own_share import OwnShare

FORMAT = 1
FILES = ("share.csv", "share.xlsx", "share.json")
COLUMNS = ["source", "target", "amount", "price"]
MOST_SHEET_ROWS = 1_000_000  # Excel opens little more.


def share_json(share: OwnShare) -> bytes:
    return orjson.dumps({"format": FORMAT} | vars(share), option=orjson.OPT_APPEND_NEWLINE)


def _csv(share: OwnShare) -> str:
    lines = [",".join(COLUMNS)]
    for row in share.rows:
        price = "" if row.price is None else repr(row.price)
        lines.append(f"{as_text(row.source)},{as_text(row.target)},{row.amount!r},{price}")
    return "\n".join(lines) + "\n"


def _sheets(share: OwnShare) -> dict[str, list[list[object]]]:
    rows = [[row[key] for key in COLUMNS] for row in share.rows]
    sheets: dict[str, list[list[object]]] = {}
    for number, first in enumerate(range(0, max(len(rows), 1), MOST_SHEET_ROWS), 1):
        sheets["Share" if number == 1 else f"Share {number}"] = [[*COLUMNS], *rows[first : first + MOST_SHEET_ROWS]]
    summary = [[key, getattr(share, key)] for key in ("party", "status", "reason", "value", "bound", "gap")]
    return sheets | {"Summary": [*summary, *(["note", note] for note in share.notes)]}


def write_share(folder: Path, share: OwnShare) -> None:
    """The three files replace the earlier ones together."""
    with staged(folder) as stage:
        write_file(stage.draft / "share.csv", _csv(share))
        write_sheets(stage.draft / "share.xlsx", _sheets(share))
        write_file(stage.draft / "share.json", share_json(share))

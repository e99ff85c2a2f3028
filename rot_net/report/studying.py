"""A study as its user sees it, from the command or from Python: its progress, and the files that it leaves."""

from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from pathlib import Path
from threading import Event
from typing import TypeVar

from rich.progress import track

from rot_net.audit.result import Row
from rot_net.files.staging import staged
from rot_net.files.text import make_folder, write_file
from rot_net.report.html import report_title, write_sweep_report
from rot_net.report.sweeps import curves_csv, curves_of, sweep_csv
from rot_net.report.terminal import console
from rot_net.studies.grid import Note, Point
from rot_net.studies.sweep import Sweep

Item = TypeVar("Item")


def tracked(items: Iterable[Item], total: int, what: str) -> Iterator[Item]:
    """A bar on a terminal. Elsewhere, a line for each tenth."""
    errors = console(stderr=True)
    if errors.is_terminal:
        yield from track(items, what, total, console=errors, transient=True)
        return
    for done, item in enumerate(items, 1):
        if done * 10 // total > (done - 1) * 10 // total:
            errors.print(f"{what}: {done:,} of {total:,}")
        yield item


def is_table(out: Path) -> bool:
    return out.suffix.lower() == ".csv"


def save_sweep(out: Path, rows: list[Row]) -> None:
    file = out if is_table(out) else out / "sweep.csv"
    # A report that is there already would show the sweep that is being replaced.
    with_report = not is_table(out) or (file.name == "sweep.csv" and report_title(file.parent) == "Sweep")
    with staged(file.parent) as stage:
        write_file(stage.draft / file.name, sweep_csv(rows))
        if with_report:
            curves = curves_of(rows)
            write_file(stage.draft / "curves.csv", curves_csv(curves))
            write_sweep_report(stage.draft, rows, curves)


def run_sweep(
    points: list[Point], out: Path | None, cancel: Event, executor: Executor | None, note: Note, progress: bool = True
) -> list[Row]:
    """`out` is where the sweep will be saved: a CSV file, or a folder, in which the sweep also resumes."""
    sweep = Sweep(points, None if out is None or is_table(out) else out, note)
    if out:
        make_folder(out.parent if is_table(out) else out)
    if progress and sweep.left < len(points):
        console(stderr=True).print(f"Resuming: {len(points) - sweep.left:,} of {len(points):,} runs are done already.")
    runs = sweep.run(cancel, executor)
    try:
        for _ in tracked(runs, sweep.left, "runs") if progress else runs:
            pass
    finally:
        runs.close()  # A notebook keeps the frames of an interrupted cell, and with them the workers.
    return sweep.rows

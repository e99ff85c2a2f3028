"""sweep, soak, reproduce and report."""

import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Annotated, TypeVar

from typer import Argument, Exit

from rot_net.cli import options as shared
from rot_net.cli.options import option, seconds
from rot_net.cli.solving import interruptible
from rot_net.model.errors import InputError

Item = TypeVar("Item")
GRID = "Lists, separated by commas"


def _tracked(items: Iterable[Item], total: int, what: str) -> Iterator[Item]:
    from rich.progress import track

    from rot_net.report.terminal import console

    errors = console(stderr=True)
    if errors.is_terminal:
        yield from track(items, what, total, console=errors, transient=True)
        return
    for done, item in enumerate(items, 1):
        if done * 10 // total > (done - 1) * 10 // total:
            errors.print(f"{what}: {done:,} of {total:,}")
        yield item


def sweep(
    given: shared.Input, limits: shared.Limits, services: shared.Services,
    loss: Annotated[str | None, option(GRID, "As in 0,10%,30%.", "SHARES")] = None,
    delay: Annotated[str | None, option(GRID, "As in 5ms,50ms.", "TIMES")] = None,
    jitter: Annotated[str | None, option(GRID, "As in 0,5ms.", "TIMES")] = None,
    method: Annotated[str, option(GRID, "Of splitting and paper.", "METHODS")] = "splitting",
    pacing: Annotated[str, option(GRID, "Of lockstep and free.", "PACINGS")] = "lockstep",
    seeds: Annotated[int, option(None, "Runs of each combination, from --seed up.", "N")] = 10,
    timeout: shared.Timeout = None,
    out: Annotated[Path | None, option(None, "A folder for sweep.csv and report.html, or a .csv file.", "PATH")] = None,
) -> None:  # fmt: skip
    """Run a grid of faults on the simulated clock, on all cores. One CSV row per run."""
    from rot_net.files.text import make_folder, write_file
    from rot_net.launch.prepare import Launch
    from rot_net.launch.run import admit
    from rot_net.report.html import write_sweep_report
    from rot_net.report.sweeps import summarise, sweep_csv, sweep_table
    from rot_net.report.terminal import Progress, console, show_outcome
    from rot_net.studies import sweep as sweeps

    def listed(text: str) -> list[str]:
        return list(dict.fromkeys(item.strip() for item in text.split(",")))

    topology = given.read(Progress().note)
    faults = {
        key: listed(text) for key, text in {"loss": loss, "delay": delay, "jitter": jitter}.items() if text is not None
    }
    launch = Launch(
        "virtual",
        services.services,
        services.seed,
        seconds(timeout, "--timeout"),
        seconds(services.patience, "--patience"),
    )
    settings = limits.settings(on_lost=services.on_lost)
    points = sweeps.grid(topology.scenario, settings, launch, faults, listed(method), listed(pacing), seeds)
    admitted = admit(topology.game, limits.allow_shortfall)
    if admitted.refusal:
        show_outcome(admitted.refusal)
        raise Exit(1)
    file = out if out is None or out.suffix.lower() == ".csv" else out / "sweep.csv"
    if file:
        make_folder(file.parent)
    with interruptible() as cancel:
        rows = list(_tracked(sweeps.sweep(admitted.game, points, cancel), len(points), "runs"))
    if file:
        write_file(file, sweep_csv(rows))
        if file != out:
            write_sweep_report(file.parent, rows)
    else:
        sys.stdout.write(sweep_csv(rows))
    console(stderr=not file).print(sweep_table(summarise(rows)))
    if len(rows) < len(points):
        console(stderr=True).print(f"Interrupted after {len(rows):,} of {len(points):,} runs.")
        raise Exit(1)


def soak(
    runs: Annotated[int, option(None, "How many schedules.", "N", min=1, max=10_000_000)] = 1000,
    seed: Annotated[int, option(None, "Of the first.", "N", min=0)] = 0,
) -> None:
    """Check random problems under random schedules of every fault against the conic reference."""
    from rot_net.studies.pool import in_parallel
    from rot_net.studies.soak import trial

    counts, failures = Counter[tuple[str, str, str]](), 0
    with interruptible() as cancel:
        for done in _tracked(in_parallel(trial, range(seed, seed + runs), cancel), runs, "schedules"):
            counts[done.pacing, "heals" if done.heals else "never heals", done.status] += 1
            if done.failure:
                failures += 1
                print(f"FAILED: {done.failure}\n  replay with: rot-net soak --runs 1 --seed {done.seed}", flush=True)
    for (pacing, heals, status), count in sorted(counts.items()):
        print(f"{count:6,}  {pacing}, {heals}: {status}")
    print(f"{counts.total():,} schedules, {failures:,} wrong")
    raise Exit(int(failures > 0 or counts.total() < runs))


def reproduce(
    out: Annotated[Path, option(None, "Where the figures go.", "DIR")],
    runtime: Annotated[str, option(None, "Of the negotiations.", "local|virtual")] = "local",
) -> None:
    """Negotiate the paper's cases, draw its figures, and print our values beside its own."""
    from rot_net.report.reproduce import reproduce as draw

    if runtime not in ("local", "virtual"):
        raise InputError(f'--runtime: "{runtime}" is not one of local, virtual.')
    draw(out, runtime)


def report(
    folder: Annotated[Path, Argument(help="A folder with a result.json or a sweep.csv.", metavar="DIR")],
    trace: Annotated[
        Path | None, option(None, "A trace to draw. By default DIR/trace.jsonl, if it exists.", "FILE")
    ] = None,
    start: Annotated[str, option(None, "Where in the trace the diagram begins.", "TIME")] = "0",
) -> None:
    """Make report.html again from saved results."""
    from rot_net.files.results import read_result
    from rot_net.report.html import write_report, write_sweep_report
    from rot_net.report.sweeps import read_sweep

    saved = [path for path in (folder / "result.json", folder / "sweep.csv") if path.is_file()]
    if not saved:
        raise InputError(
            f"{folder}: found no result.json or sweep.csv there. `run`, `solve` and `sweep` write them with --out."
        )
    newest = max(saved, key=lambda path: path.stat().st_mtime)
    if newest.suffix == ".csv":
        write_sweep_report(folder, read_sweep(newest))
    else:
        trace = trace or next(folder.glob("trace.jsonl"), None)
        write_report(folder, read_result(newest), trace, seconds(start, "--start") or 0.0)
    print(folder / "report.html")

"""sweep, soak, reproduce and report."""

import sys
from collections import Counter
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit

from rot_net.cli.options import flag, option
from rot_net.cli.output import mention_others, note
from rot_net.cli.solving import interruptible
from rot_net.model.errors import InputError
from rot_net.prepare.config import RunConfig, seconds
from rot_net.prepare.flags import by_node
from rot_net.prepare.inputs import Input

GRID = "Lists, separated by commas"


def _listed(text: str) -> list[str]:
    return list(dict.fromkeys(item.strip() for item in text.split(",")))


def _numbers(text: str | None, name: str, example: str) -> list[float]:
    try:
        return [] if text is None else [float(one) for one in _listed(text)]
    except ValueError as error:
        raise InputError(f'{name}: cannot read "{text}". Write it like {example}.') from error


def sweep(
    given: Input,
    config: RunConfig,
    more: Annotated[list[str] | None, Argument(help="More problems, read with the same flags.")] = None,
    loss: Annotated[str | None, option(GRID, "As in 0,10%,30%.", "SHARES")] = None,
    delay: Annotated[str | None, option(GRID, "As in 5ms,50ms.", "TIMES")] = None,
    jitter: Annotated[str | None, option(GRID, "As in 0,5ms.", "TIMES")] = None,
    compute: Annotated[str | None, option(GRID, "The time that each step takes, as in 0,20ms.", "TIMES")] = None,
    method: Annotated[str, option(GRID, "Built-in ones, and files of your own.", "METHODS")] = "splitting",
    pacing: Annotated[str, option(GRID, "Of lockstep and free.", "PACINGS")] = "lockstep",
    lie: Annotated[str | None, option(GRID, "As in none,t3=noise,t3=stubborn.", "LIES")] = None,
    privacy: Annotated[str | None, option(GRID, "Each party's epsilon, as in 1,5,10,50.", "EPSILONS")] = None,
    eta: Annotated[str | None, option(GRID, "The step size, as in 1,2.", "NUMBERS")] = None,
    parameters: Annotated[
        list[str] | None,
        option(GRID, "A method's parameter, as in step=0.1,0.2. Repeatable.", "NAME=VALUES", "--param"),
    ] = None,
    seeds: Annotated[int, option(None, "Runs of each combination, from --seed up.", "N")] = 10,
    out: Annotated[
        Path | None, option(None, "A folder to save the study in and resume, or a .csv file.", "PATH")
    ] = None,
    scheduler: Annotated[str | None, option(None, "Run on the Dask cluster at this address.", "ADDRESS")] = None,
) -> None:
    """Run a grid of faults on the simulated clock, on all cores. One CSV row per run."""
    from rot_net.report.studying import is_table, run_sweep, save_sweep
    from rot_net.report.sweeps import sweep_csv, sweep_table
    from rot_net.report.terminal import console, show_outcome
    from rot_net.studies.grid import Axes, NoPlan, grid
    from rot_net.studies.pool import on_dask

    problems = {name: replace(given, topology=name).read(note) for name in (given.topology, *(more or ()))}
    lists = {"method": method, "pacing": pacing, "loss": loss, "delay": delay, "jitter": jitter, "compute": compute}
    options: dict[str, list[Any]] = {name: _listed(text) for name, text in lists.items() if text is not None}
    etas = _numbers(eta, "--eta", "1,2")
    if len(etas) > 1:
        options["eta"] = etas
    values = {name: _listed(text) for name, text in by_node(parameters, "--param", "step=0.1,0.2").items()}
    fixed = {name: one[0] for name, one in values.items() if len(one) == 1}
    axes = Axes(
        seeds=range(seeds),
        options=options,
        parameters={name: one for name, one in values.items() if name not in fixed},
        lies=_listed(lie) if lie else [],
        privacies=_numbers(privacy, "--privacy", "1,5,10,50"),
    )
    try:
        points = grid(problems, replace(config, eta=next(iter(etas), None), parameters=fixed), axes, note)
    except NoPlan as refusal:
        if more:
            note(f"{refusal.name} has no plan.")
        show_outcome(refusal.outcome)
        raise Exit(1) from refusal
    with nullcontext() if scheduler is None else on_dask(scheduler) as executor, interruptible() as cancel:
        rows = run_sweep(points, out, cancel, executor, note)
    if out is None:
        sys.stdout.buffer.write(sweep_csv(rows).encode())  # As in a file, whatever the system's code page.
    else:
        save_sweep(out, rows)
    if out and not is_table(out):
        mention_others(out, "result.json")
    console(stderr=out is None).print(sweep_table(rows))
    for reason in [row["reason"] for row in rows if row["status"] == "failed"][:1]:
        console(stderr=True).print(reason, soft_wrap=True)
        raise Exit(1)
    if len(rows) < len(points):
        console(stderr=True).print(f"Interrupted after {len(rows):,} of {len(points):,} runs.")
        raise Exit(1)


def _soak_agreements(seeds: range) -> int:
    """Returns the exit status."""
    from rot_net.report.studying import tracked
    from rot_net.studies.agreement_soak import agreement_trial
    from rot_net.studies.pool import in_parallel

    with interruptible() as cancel:
        failures = dict(tracked(in_parallel(agreement_trial, seeds, cancel), len(seeds), "schedules"))
    wrong = {seeds[index]: failure for index, failure in failures.items() if failure}
    for seed, failure in wrong.items():
        print(f"FAILED: {failure}\n  replay with: rot-net soak --runs 1 --seed {seed} --agreements")
    print(f"{len(failures):,} schedules, {len(wrong):,} wrong")
    return 1 if wrong or len(failures) < len(seeds) else 0


def soak(
    runs: Annotated[int, option(None, "How many schedules.", "N", min=1, max=10_000_000)] = 1000,
    seed: Annotated[int, option(None, "Of the first.", "N", min=0, max=2**62)] = 0,
    liars: Annotated[bool, flag(None, "--liars", "One or two services lie in each.")] = False,
    cut_links: Annotated[bool, flag(None, "--cut-links", "Some links stay cut, and the rest replan.")] = False,
    no_observer: Annotated[bool, flag(None, "--no-observer", "Judge each service by its own ending.")] = False,
    networks: Annotated[bool, flag(None, "--networks", "Hubs, curves, mins on edges, shortfalls, privacy.")] = False,
    updates: Annotated[bool, flag(None, "--updates", "The problem changes, and nodes join and leave.")] = False,
    owners: Annotated[
        bool, flag(None, "--owners", "Parties with several nodes, which keep all their numbers.")
    ] = False,
    agreements: Annotated[bool, flag(None, "--agreements", "Parties move to a new agreement instead.")] = False,
) -> None:
    """Check random problems under random schedules of every fault against a central solver."""
    from statistics import median

    from rot_net.report.studying import tracked
    from rot_net.studies.pool import in_parallel
    from rot_net.studies.schedules import Mix
    from rot_net.studies.soak import trial

    if agreements:
        if liars or cut_links or no_observer or networks or updates or owners:
            raise InputError("--agreements negotiates no problem, so it goes only with --runs and --seed.")
        raise Exit(_soak_agreements(range(seed, seed + runs)))
    counts = Counter[tuple[str, str, str]]()
    failures = 0
    fates: dict[tuple[str, str], list[int | None]] = {}
    phases = Counter[str]()
    mix = Mix(liars, cut_links, no_observer, networks, updates, owners)
    one_trial = partial(trial, mix=mix)
    flags = "".join(f" --{name.replace('_', '-')}" for name, is_on in vars(mix).items() if is_on)
    with interruptible() as cancel:
        for _, done in tracked(in_parallel(one_trial, range(seed, seed + runs), cancel), runs, "schedules"):
            counts[done.pacing, "heals" if done.heals else "never heals", done.status] += 1
            phases.update(done.phases if updates else ())
            for how, fate, rounds in done.lies:
                fates.setdefault((how, fate), []).append(rounds)
            if done.failure:
                failures += 1
                replay = f"rot-net soak --runs 1 --seed {done.seed}{flags}"
                print(f"FAILED: {done.failure}\n  replay with: {replay}")
                caveat = ", but `run` adds an observer and plays only the built-in lies" if no_observer else ""
                print(f"  This topology has the fewest events that still fail{caveat}:\n\n{done.topology}", flush=True)
    for (pacing, heals, status), count in sorted(counts.items()):
        print(f"{count:6,}  {pacing}, {heals}: {status}")
    for status, count in sorted(phases.items()):
        print(f"{count:6,}  phases: {status}")
    for (how, fate), found in sorted(fates.items()):
        known = [rounds for rounds in found if rounds is not None]
        print(f"{len(found):6,}  {how}: {fate}" + (f", at a median of round {median(known):.0f}" if known else ""))
    print(f"{counts.total():,} schedules, {failures:,} wrong")
    raise Exit(1 if failures or counts.total() < runs else 0)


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
    from rot_net.files.formats.results import read_result
    from rot_net.report.html import write_report, write_sweep_report
    from rot_net.report.sweeps import read_curves, read_sweep

    saved = [path for path in (folder / "result.json", folder / "sweep.csv") if path.is_file()]
    if not saved:
        raise InputError(
            f"{folder}: found no result.json or sweep.csv there. `run`, `solve` and `sweep` write them with --out."
        )
    newest = max(saved, key=lambda path: path.stat().st_mtime)
    if newest.suffix == ".csv":
        curves = folder / "curves.csv"
        write_sweep_report(folder, read_sweep(newest), read_curves(curves) if curves.is_file() else [])
    else:
        trace = trace or next(folder.glob("trace.jsonl"), None)
        write_report(folder, read_result(newest), trace, seconds(start, "--start") or 0.0)
    print(folder / "report.html")

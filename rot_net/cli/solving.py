"""run, solve, verify and assess."""

import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from threading import Event
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit

from rot_net.cli import options as shared
from rot_net.cli.options import flag, option
from rot_net.cli.output import About, Output, mention_others, note
from rot_net.cli.startup import skip_collection_at_exit
from rot_net.model.errors import InputError
from rot_net.prepare.config import RunConfig
from rot_net.prepare.flags import TALKS
from rot_net.prepare.inputs import Input

if TYPE_CHECKING:
    from rot_net.audit.result import Outcome


@contextmanager
def interruptible() -> Iterator[Event]:
    """Ctrl-C or SIGTERM sets the event, so that a run can hand in its best plan. A second ends the process."""
    from rot_net.files.staging import handling

    cancel = Event()
    numbers = (signal.SIGINT, signal.SIGTERM)

    def interrupt(*_: object) -> None:
        cancel.set()
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)

    with handling(numbers, interrupt):
        yield cancel


def exit_with(status: str) -> Exit:
    return Exit(0 if status in ("solved", "rounded") else 1)


def _print_json(document: dict[str, object]) -> None:
    import orjson

    sys.stdout.buffer.write(orjson.dumps({"format": 1} | document, option=orjson.OPT_APPEND_NEWLINE))


def run(
    given: Input,
    output: Output,
    config: RunConfig,
    watch: Annotated[bool, flag(None, "--watch", "Serve a live page, until Ctrl-C.")] = False,
    port: Annotated[int, option(None, "Of the live page; 0 for any.", "N", min=0, max=65535)] = 0,
) -> None:
    """Negotiate the plan between services, over a network with faults."""
    from rot_net.runtimes.processes import importing_ahead

    with importing_ahead() if config.runtime == "processes" else nullcontext():
        _run(given, output, config, watch, port)


def _run(given: Input, output: Output, config: RunConfig, watch: bool, port: int) -> None:
    from rot_net.files.formats.results import tracing
    from rot_net.hooks import Hooks
    from rot_net.prepare.versions import PreparedRun
    from rot_net.report.terminal import progress
    from rot_net.runtimes.run import negotiate

    if watch and config.runtime == "virtual":
        raise InputError("--watch needs real time: use --runtime processes or local.")
    config = replace(config.loaded(), watch=watch, input=given.given())
    about = About()
    trace = None if config.trace is None else Path(config.trace)
    delivered: list[Outcome] = []
    with ExitStack() as saving:
        with progress() as shown:
            topology = given.read(about.noting(shown.note))
            output.check(given)
            stage, trace = (None, trace) if watch else saving.enter_context(output.holding_back(trace))

            def deliver(outcome: "Outcome") -> None:
                shown.clear()
                outcome = about.added_to(outcome)
                if not (output.json and delivered):  # --json promises one object
                    output.show(outcome)
                output.save(outcome)
                delivered.append(outcome)

            def watched(prepared: PreparedRun) -> "Outcome":
                from rot_net.report.server import run_watched

                return run_watched(prepared, hooks, port, deliver)

            with interruptible() as cancel, tracing(trace) if trace else nullcontext() as write:
                hooks = Hooks(cancel, shown.note, partial(shown.audit, constant=topology.game.constant), write)
                outcome = about.added_to(negotiate(topology, config, hooks, watched if watch else None))
        if not delivered:
            output.show(outcome)
            output.save(outcome, trace, stage)
    raise exit_with(outcome.status)


def solve(
    given: Input,
    output: Output,
    config: RunConfig,
    method: Annotated[str, option(TALKS, "auto (the quickest), conic, or as for run.", "NAME|FILE.py")] = "auto",
) -> None:
    """Find the same plan with no network, as quickly as this machine can."""
    from rot_net.hooks import Hooks
    from rot_net.methods.registry import BUILT_IN
    from rot_net.report.terminal import progress
    from rot_net.runtimes import run as launch
    from rot_net.solvers.solve import CENTRAL

    config = replace(config, method=method, input=given.given())
    about = About()
    with progress() as shown:
        game = given.read(about.noting(shown.note)).at_start(shown.note)
        output.check(given)
        with interruptible() as cancel:
            outcome = launch.solve(
                game, config, Hooks(cancel, shown.note, partial(shown.audit, constant=game.constant))
            )
    output.deliver(about.added_to(outcome))
    if method in (*CENTRAL, *BUILT_IN) and not game.models:
        skip_collection_at_exit()
    raise exit_with(outcome.status)


def verify(
    given: Input,
    result: Annotated[Path, Argument(help="A result.json or a share.json, or the folder that holds one.")],
    tol: Annotated[float | None, option(None, "In place of the tolerance that the result claims.", "X")] = None,
    allow_shortfall: Annotated[bool, flag(None, "--allow-shortfall", "The plan may ship all there is.")] = False,
    json: shared.Json = False,
) -> None:
    """Check a result's claims against the topology alone, or a share's signatures against the agreement."""
    from rot_net.cli.verifying_shares import check_share_file, share_file_in

    if file := share_file_in(result):
        if tol is not None or allow_shortfall:
            raise InputError("--tol and --allow-shortfall have no meaning for a share, whose signatures are checked.")
        check, words = check_share_file(given, file)
        if json:
            _print_json({"ok": check.ok} | vars(check))
        else:
            print(words)
        raise Exit(0 if check.ok else 1)

    from rot_net.files.formats.results import read_result
    from rot_net.prepare.verifying import verify_version
    from rot_net.report.terminal import show_verification

    topology = given.read(note)
    outcome = read_result(result)
    found = verify_version(topology, outcome, tol, allow_shortfall)
    if json:
        _print_json({"ok": found.ok} | vars(found))
    else:
        show_verification(found, outcome)
    raise Exit(0 if found.ok else 1)


def assess(
    given: Input,
    plan: Annotated[Path | None, option(None, "Your own plan: columns source, target and amount.", "FILE")] = None,
    tol: Annotated[float, option(None, "On the duality gap and on each minimum.", "X")] = 1e-8,
    json: shared.Json = False,
    out: Annotated[Path | None, option(None, "Write report.html here, with the frontier drawn.", "DIR")] = None,
) -> None:
    """Show what resilience buys: each plan with and without its worst attack, and against bolder attackers."""
    from rot_net.files.tables.spreadsheet import read_plan
    from rot_net.hooks import Hooks
    from rot_net.report.terminal import progress, show_assessment
    from rot_net.studies.assess import assess as assess_game

    with progress() as shown:
        game = given.read(shown.note).at_start(shown.note)
        own = None if plan is None else read_plan(plan, game.layout, given.reading(shown.note))
        hooks = Hooks(on_note=shown.note, on_audit=partial(shown.audit, constant=game.constant))
        assessment = assess_game(game, own, RunConfig(method="auto", tol=tol), hooks)
    if json:
        _print_json(vars(assessment))
    else:
        show_assessment(assessment)
    if out and assessment.plans:
        from rot_net.report.html import write_assessment_report

        write_assessment_report(out, vars(assessment))
        mention_others(out, "result.json", "sweep.csv")
    raise exit_with(assessment.status)

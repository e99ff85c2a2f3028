"""Progress on standard error, and summaries on standard output."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from math import isclose
from time import monotonic
from typing import TYPE_CHECKING

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from rot_net.audit.result import Outcome, Row, Status
from rot_net.model.node_data import NEVER
from rot_net.report.words import (
    chances_in_words,
    effort,
    figure,
    findings,
    gap_in_words,
    grouped,
    harm_of_attack,
    printable,
    provenance,
    why_it_ended,
)

if TYPE_CHECKING:
    from rich.status import Status as Spinner

    from rot_net.audit.verify import Verification
    from rot_net.studies.assess import Assessment

MOST_DUST = 0.1  # A larger amount is listed, however large the others are.
MOST_ROWS = 20
SECONDS_BETWEEN_LINES = 1.0


def console(stderr: bool = False) -> Console:
    stream = sys.stderr if stderr else sys.stdout
    return Console(stderr=stderr, highlight=False, markup=False, emoji=False, width=None if stream.isatty() else 200)


class ProgressDisplay:
    """One line that changes in place on a terminal; a plain line each second elsewhere."""

    def __init__(self) -> None:
        self._console = console(stderr=True)
        self._spinner: Spinner | None = None
        self._last_line = -SECONDS_BETWEEN_LINES

    def note(self, text: str) -> None:
        self._console.print(printable(text), style="dim", soft_wrap=True)

    def audit(self, row: Row, constant: float = 0.0) -> None:
        """`constant` is the problem's, which no service holds."""
        value, bound = (None if row[key] is None else row[key] + constant for key in ("value", "bound"))
        gap = "–" if row["gap"] is None else f"{row['gap']:.1e}"
        line = f"round {row['rounds']:,}   value {figure(value)}   bound {figure(bound)}   gap {gap}"
        if self._console.is_terminal:
            self._spinner = self._spinner or self._console.status("")
            self._spinner.update(Text(line))
            self._spinner.start()
        elif monotonic() > self._last_line + SECONDS_BETWEEN_LINES:
            self._last_line = monotonic()
            self._console.print(line)

    def clear(self) -> None:
        if self._spinner:
            self._spinner.stop()


@contextmanager
def progress() -> Iterator[ProgressDisplay]:
    shown = ProgressDisplay()
    try:
        yield shown
    finally:
        shown.clear()


def table(title: str, headers: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int, more: int = 0) -> Table:
    drawn = Table(box=box.SIMPLE_HEAD, title=Text(title, "bold"), title_justify="left", show_edge=False)
    drawn.caption = Text(f"and {more:,} more: see --out or --json") if more > 0 else None
    for index, header in enumerate(headers):
        drawn.add_column(header, justify="left" if index < text_columns else "right", overflow="fold")
    for row in rows:
        drawn.add_row(*(Text(printable(cell)) for cell in row))
    return drawn


def _edge_table(outcome: Outcome, title: str, columns: dict[str, np.ndarray]) -> Table:
    """The largest rows, in the file's order or else by their harm. Dust from the iteration is left out."""
    layout = outcome.layout
    size = columns["harm"] if "harm" in columns else np.max([np.abs(column) for column in columns.values()], axis=0)
    edges = np.flatnonzero(size > min(1e-6 * size.max(), MOST_DUST))
    shown = edges[np.argsort(-size[edges], kind="stable")[:MOST_ROWS]]
    shown = shown if "harm" in columns else np.sort(shown)
    rows = ([*layout.ends(edge), *(grouped(one[edge], 5) for one in columns.values())] for edge in shown)
    return table(title, ["source", "target", *columns], rows, 2, len(edges) - len(shown))


def _phase_table(outcome: Outcome) -> Table:
    """The last ones, if there are many."""
    rows = (
        [
            str(phase.version),
            f"{phase.at:.4g}s",
            phase.text,
            phase.status,
            figure(phase.value),
            f"{phase.rounds:,}",
            f"{phase.seconds:.3g}",
            figure(phase.moved, 4),
        ]
        for phase in outcome.phases[-MOST_ROWS:]
    )
    headers = ["version", "at", "change", "status", "value", "rounds", "seconds", "moved"]
    return table("Phases", headers, rows, 4, len(outcome.phases) - MOST_ROWS)


def _tables(outcome: Outcome) -> list[Table]:
    tables = []
    if outcome.amounts.any():
        tables.append(_edge_table(outcome, "Plan", {"amount": outcome.amounts}))
    if outcome.shifts.any() or outcome.threshold_shifts.any():
        lowered = {"threshold shift": outcome.threshold_shifts} if outcome.threshold_shifts.any() else {}
        harm = harm_of_attack(outcome)
        ranked = {} if harm is None else {"harm": harm}
        tables.append(_edge_table(outcome, "Attack", {"shift": outcome.shifts, **lowered, **ranked}))
    if outcome.shortfall:
        keys = ("wanted", "received", "shortfall")
        short = outcome.shortfall
        rows = ([row["target"], *(figure(row[key], 5) for key in keys)] for row in short[:MOST_ROWS])
        tables.append(table("Shortfall", ["target", *keys], rows, 1, len(short) - MOST_ROWS))
    if len(outcome.phases) > 1:
        tables.append(_phase_table(outcome))
    return tables


def show_outcome(outcome: Outcome) -> None:
    """The status, the plan, and then what it is worth."""
    out = console()
    solved = outcome.status in (Status.SOLVED, Status.ROUNDED)
    headline = f"{outcome.status}: value {figure(outcome.value)}" if solved else outcome.status.value
    out.print(headline, style="bold green" if solved else "bold yellow")
    for sentence in why_it_ended(outcome):
        out.print(printable(sentence), soft_wrap=not out.is_terminal)
    out.print()
    for drawn in _tables(outcome):
        out.print(drawn, "")
    for sentence in findings(outcome):
        out.print(printable(sentence), soft_wrap=not out.is_terminal)
    for line in filter(None, [effort(outcome), *provenance(outcome)[:1]]):  # Standard error has said how it was read.
        out.print(printable(line), style="dim")


def show_verification(found: "Verification", outcome: Outcome) -> None:
    out = console()
    out.print("verified: every claim holds" if found else "refuted", style="bold green" if found else "bold red")
    said = [f"{failure}." for failure in found.failures]
    if found.value is not None:
        said.append(f"The result says {outcome.status}. Its plan's value is {figure(found.value)}.")
    elif outcome.status == "infeasible":
        said.append("The result says that no plan exists.")
    if found.gap is not None and abs(found.bound or 0.0) < NEVER**0.8:
        gap = gap_in_words(found.value, found.bound, found.gap)
        said.append(f"Its prices and attack prove a bound of {figure(found.bound)}: {gap}.")
    for line in (*said, *found.notes):
        out.print(printable(line), soft_wrap=True)


def _frontier(assessment: "Assessment") -> Table:
    headers = {
        "detection": "accepted chance",
        "budget": "largest budget, total or limit",
        "resilient": "resilient",
        "naive": "naive",
        "half_noise": "resilient, with half the noise",
    }
    keys = list(assessment.frontier[0])
    values = [row[key] or 0.0 for row in assessment.frontier for key in ("resilient", "naive")]
    low = min(values)
    span = (max(values) - min(values)) or 1.0

    def line(row: Row) -> list[str]:
        marks = {round(24 * ((row[key] or 0.0) - low) / span): key[0].upper() for key in ("naive", "resilient")}
        first = f"{100 * row['detection']:g}%" if "detection" in row else figure(row["budget"], 4)
        return [first, *(figure(row[key], 6) for key in keys[1:]), "".join(marks.get(at, ".") for at in range(25))]

    return table(
        "Value against bolder attackers", [*(headers[key] for key in keys), ""], map(line, assessment.frontier), 1
    )


def _show_fairness(out: Console, fairness: Row) -> None:
    targets = sorted(fairness["targets"], key=lambda row: -abs(row["with"] - row["without"]))
    rows = (
        [
            row["target"],
            *(figure(round(one, 4) + 0.0, 5) for one in (row["without"], row["with"], row["with"] - row["without"])),
        ]
        for row in targets[:MOST_ROWS]
    )
    headers = ["target", "without fairness", "with it", "gain"]
    out.print(table("What each target gets", headers, rows, 1, len(targets) - MOST_ROWS), "")
    out.print(f"Fairness costs {figure(fairness['cost'], 4)} of the value, leaving its own term out.")


def _difference(one: float, other: float) -> str:
    """What lies beyond the digits that are shown is the solver's error."""
    return figure(0.0 if isclose(one, other, rel_tol=1e-7) else abs(one - other), 4)


def show_assessment(assessment: "Assessment") -> None:
    out = console()
    plans = assessment.plans
    if assessment.reason:
        out.print(f"{assessment.status}: {printable(assessment.reason)}", soft_wrap=True)
    if not plans:
        return
    keys = ("without_attack", "under_attack", "guarantee")
    rows = ([plan["plan"], *(figure(plan[key]) for key in keys)] for plan in plans)
    title = f"{'Cost' if assessment.minimize else 'Utility'} of each plan"
    out.print(table(title, ["plan", "no attack", "its worst attack", "value"], rows, 1), "")
    losses = [{row["target"]: row["loss"] for row in plan["losses"]} for plan in plans]
    targets = sorted(
        {name for lost in losses for name in lost}, key=lambda name: (-max(lost.get(name, 0) for lost in losses), name)
    )
    if targets:
        rows = ([name, *(figure(lost.get(name, 0.0), 5) for lost in losses)] for name in targets[:MOST_ROWS])
        headers = ["target", *(plan["plan"] for plan in plans)]
        out.print(table("Lost to the attack, by target", headers, rows, 1, len(targets) - MOST_ROWS), "")
    if assessment.frontier:
        out.print(_frontier(assessment), "")
    if assessment.fairness:
        _show_fairness(out, assessment.fairness)
    for line in chances_in_words(assessment.detection):
        out.print(printable(line))
    resilient, naive = plans[:2]
    out.print(
        f"Resilience improves the value by {_difference(resilient['guarantee'], naive['guarantee'])}, "
        f"and costs {_difference(resilient['without_attack'], naive['without_attack'])} "
        "if no attack comes. The value counts what the attacker pays."
    )
    for breach in plans[2]["breaches"] if len(plans) > 2 else ():
        out.print(f"Your plan breaks a bound: {printable(breach)}.", style="yellow")

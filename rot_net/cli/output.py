"""How a result reaches the user: on the terminal, as JSON, and in the folder of --out."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING

from rot_net.cli import options as shared
from rot_net.model.errors import InputError
from rot_net.prepare.inputs import Input

if TYPE_CHECKING:
    from rot_net.audit.result import Outcome
    from rot_net.files.staging import Stage


def note(line: str) -> None:
    from rot_net.report.terminal import ProgressDisplay

    ProgressDisplay().note(line)


def mention_others(folder: Path, *names: str) -> None:
    """What another command saved is kept, and must not be taken for this one's."""
    for name in names:
        if (folder / name).is_file():
            print(f"{folder / name} is from another command, and report.html no longer shows it.", file=sys.stderr)


class About:
    """When a command ran and how it read its file, for whoever is handed the report."""

    def __init__(self) -> None:
        self._read_as: list[str] = []

    def noting(self, note: Callable[[str], None]) -> Callable[[str], None]:
        def keep(line: str) -> None:
            self._read_as.append(line)
            note(line)

        return keep

    def added_to(self, outcome: "Outcome") -> "Outcome":
        about = {"date": date.today().isoformat(), "read_as": self._read_as}
        return replace(outcome, options=outcome.options | {"about": about})


@dataclass(frozen=True)
class Output:
    json: shared.Json = False
    out: shared.Out = None

    def check(self, given: Input | None = None) -> None:
        """Find out now, not after a long run, that its result cannot be saved."""
        inputs = (
            [Path(file).resolve() for file in (given.topology, given.sources, given.targets) if file] if given else []
        )
        if self.out and (self.out / "plan.csv").resolve() in inputs:
            raise InputError(
                f"--out: {self.out / 'plan.csv'} is this run's input, and would be replaced. Give another folder."
            )
        if self.out:
            from rot_net.files.text import make_folder

            make_folder(self.out)

    @contextmanager
    def holding_back(self, trace: Path | None) -> Iterator[tuple["Stage | None", Path | None]]:
        """A trace in the result's folder must appear with the result. Yields their stage, and where to write it."""
        from rot_net.files.staging import staged

        if not (self.out and trace and trace.resolve().is_relative_to(self.out.resolve())) or trace.is_dir():
            yield None, trace
            return
        with staged(self.out) as stage:
            yield stage, stage.draft / trace.resolve().relative_to(self.out.resolve())

    def show(self, outcome: "Outcome") -> None:
        if self.json:
            from rot_net.files.formats.results import to_json

            sys.stdout.buffer.write(to_json(outcome))
            sys.stdout.flush()
        else:
            from rot_net.report.terminal import show_outcome

            show_outcome(outcome)

    def save(self, outcome: "Outcome", trace: Path | None = None, stage: "Stage | None" = None) -> None:
        if not self.out:
            return
        from rot_net.files.staging import staged
        from rot_net.report.saving import stage_result

        with nullcontext(stage) if stage else staged(self.out) as stage:
            workbook = stage_result(stage, outcome, trace)
        if workbook not in (None, "plan.xlsx"):
            print(f"{self.out / 'plan.xlsx'} is your own file, so the plan is in {workbook}.", file=sys.stderr)
        mention_others(self.out, "sweep.csv")

    def deliver(self, outcome: "Outcome") -> None:
        self.show(outcome)
        self.save(outcome)

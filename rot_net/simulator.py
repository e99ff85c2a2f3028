"""The Python API's simulator, which a test can step. docs/faults.md has an example."""

from collections.abc import Callable
from contextlib import ExitStack
from os import PathLike
from typing import Any, NamedTuple

from rot_net.api import Result, _config, _problem
from rot_net.audit.result import INTERRUPTED, Outcome, Row
from rot_net.hooks import Hooks
from rot_net.model.errors import InputError, check_known, unknown
from rot_net.network.faults import Changes, read_changes
from rot_net.network.timeline import ServiceEvent
from rot_net.prepare.config import FAULT_OPTIONS, Seconds, seconds
from rot_net.prepare.flags import LOG
from rot_net.problem import Problem
from rot_net.runtimes.run import keeping_noise, readied
from rot_net.runtimes.virtual import EPOCH, Simulation


class ServiceState(NamedTuple):
    state: str  # waiting, negotiating, finished, halted, stopped or down
    rounds: int


class Simulator:
    """A negotiation on the simulated clock that moves only when it is told to. The options are `negotiate`'s.

    Stepping changes nothing: with no fault applied, the result is that of `negotiate` in the virtual runtime.
    """

    def __init__(self, problem: Problem | str | PathLike[str], **options: Any) -> None:
        if options.setdefault("runtime", "virtual") != "virtual":
            raise InputError("runtime: a Simulator has a simulated clock. For real time, call negotiate.")
        config = _config(options)
        if config.trace is not None:
            raise InputError("trace does not go with a Simulator. Leave it out, or call negotiate.")
        hooks = Hooks(on_note=LOG.info)
        ready = readied(_problem(problem)._topology, config, hooks)
        if isinstance(ready, Outcome):
            raise InputError(f"the problem has no plan, so there is nothing to simulate: {ready.reason}")
        self._cleanup = ExitStack()
        self._simulation = Simulation(self._cleanup.enter_context(keeping_noise(ready)), hooks)
        self._simulation.start()
        self._result: Result | None = None

    # Reading its state

    @property
    def seconds(self) -> float:
        """The simulated time since the start."""
        return self._simulation.now - EPOCH

    @property
    def done(self) -> bool:
        return self._simulation.done

    @property
    def services(self) -> dict[str, ServiceState]:
        """Each service's state and round, by its name. After an update, they are those of the new problem."""
        return {
            name: ServiceState(host.core.peer.state.value, host.core.peer.machine.rounds)
            if host.core
            else ServiceState("down", 0)
            for name, host in self._simulation.hosts.items()
            if self._simulation.phases.has_part(name)
        }

    @property
    def history(self) -> list[Row]:
        """The audits so far, as in a result."""
        return [dict(row) for row in self._simulation.observer.history]

    # Moving the clock

    def step(self) -> None:
        """Go to the next thing that is due: a packet's arrival, a timer or an event."""
        self._simulation.play(most_steps=1)

    def run_for(self, time: Seconds) -> None:
        """Go on for this long, or to the end if that comes first."""
        self._simulation.play(until=self._simulation.now + (seconds(time, "time") or 0.0))

    def run_until(self, condition: Callable[[], object]) -> bool:
        """Step until the condition holds. Returns False if the run ends first."""
        while not condition():
            if self.done:
                return False
            self.step()
        return True

    def finish(self) -> Result:
        """Run to the end."""
        if self._result is None:
            with self._cleanup:
                self._simulation.play()
                self._result = Result(**vars(self._simulation.outcome()))
        return self._result

    def stop(self) -> Result:
        """End the run now, with the best plan so far."""
        if not self.done:
            self._simulation.stop(INTERRUPTED)
        return self.finish()

    # Applying faults

    def partition(self, service: str, other: str | None = None) -> None:
        """Cut the link between two services, or all the links of one."""
        self._change("partition", service, other, {"cut": True})

    def heal(self, service: str, other: str | None = None) -> None:
        self._change("heal", service, other, {"cut": False})

    def set_faults(self, service: str, other: str | None = None, **faults: Any) -> None:
        """Change the same links, in both directions. The faults are those of `negotiate`, such as `loss`."""
        for key in faults.keys() - set(FAULT_OPTIONS):
            raise TypeError(unknown("fault", key, FAULT_OPTIONS))
        self._change("change", service, other, read_changes(_config(faults).link_faults, ""))

    def crash(self, service: str) -> None:
        """It loses its memory, and stays down unless it is restarted."""
        self._note("crash", service)
        self._simulation.befall(ServiceEvent(self.seconds, "crash", service, for_good=True))

    def restart(self, service: str) -> None:
        """Start it afresh. If it is running, it crashes first."""
        self._note("restart", service)
        for action in ("crash", "restart"):
            self._simulation.befall(ServiceEvent(self.seconds, action, service))

    def _change(self, action: str, service: str, other: str | None, changes: Changes) -> None:
        self._note(action, service, other)
        for peer in self._simulation.observer.config.neighbours[service] if other is None else [other]:
            self._simulation.change_link(service, peer, changes)
            self._simulation.change_link(peer, service, changes)

    def _note(self, action: str, service: str, other: str | None = None) -> None:
        """Check that the fault can be applied, and list it among the result's events."""
        observer = self._simulation.observer
        neighbours = observer.config.neighbours
        check_known("service", [service], neighbours, action)
        if other is not None:
            check_known("neighbour", [other], neighbours[service], f"{action} {service}")
        if self.done:
            raise InputError(f"{action}: the run ended at {self.seconds:g} s. Apply the fault sooner, or add a delay.")
        observer.note_event(self.seconds, action, f"{action} {service}" + (f" ↔ {other}" if other else ""))

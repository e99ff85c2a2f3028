"""What `rot-net node` does with the observer's file, until SIGTERM or Ctrl-C."""

from pathlib import Path

from rot_net.audit.result import Status
from rot_net.cli.output import Output
from rot_net.cli.party import Wishes, until_signalled
from rot_net.deploy.service_file import ServiceFile


def run_observer(own: ServiceFile, secret: str, wishes: Wishes, page_port: int | None) -> Status:
    """A signal ends the observer alone: the services carry on."""
    from rot_net.deploy.observed_run import deployed_run
    from rot_net.hooks import Hooks
    from rot_net.report.server import serving
    from rot_net.report.terminal import ProgressDisplay
    from rot_net.runtimes.hosts import Hosts
    from rot_net.runtimes.session import Session

    network = own.network
    output = Output(wishes.json, wishes.out)
    shown = ProgressDisplay()
    status = Status.INTERRUPTED
    assert network is not None
    prepared = deployed_run(network, Path(own.topology) if own.topology else None)
    contacts = own.contacts | own.later_contacts

    async def observe() -> None:
        nonlocal status
        hooks = Hooks(on_note=shown.note, on_audit=shown.audit)
        session = Session(
            prepared, hooks, lambda sockets, hear, phases: Hosts(sockets, hear, phases, own.listen, secret, contacts)
        )
        session.wait = wishes.wait
        try:
            async with serving(session, own.page or "127.0.0.1:0", own.private_page, page_port):
                shown.note(f"Waiting for {len(network.services)} services.")
                async for outcome in session.outcomes():
                    shown.clear()
                    output.deliver(outcome)
                    status = outcome.status
                    if wishes.once:
                        return
        finally:
            shown.clear()
            await session.close()

    until_signalled(observe())
    return status

"""What `rot-net node` does with the observer's file, until SIGTERM or Ctrl-C."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from rot_net.audit.result import Status
from rot_net.cli.output import Output
from rot_net.cli.party import until_signalled
from rot_net.deploy.observed_run import deployed_run
from rot_net.deploy.service_file import ServiceFile
from rot_net.hooks import Hooks
from rot_net.network.sockets import ensure_open_files
from rot_net.party.config import PartyOptions
from rot_net.report.server import serving
from rot_net.report.terminal import ProgressDisplay
from rot_net.runtimes.hosts import Hosts
from rot_net.runtimes.session import Session


def run_observer(
    own: ServiceFile, file: Path, options: PartyOptions, faults: dict[str, Any], output: Output, page_port: int | None
) -> Status:
    """A signal ends the observer alone: the services carry on. `faults` are as the flags have them."""
    assert own.network is not None
    contacts = own.contacts | own.later_contacts
    ensure_open_files(len(contacts), "or deploy with fewer --services")
    output.check()
    # The services get the same flags under Compose, so the result records them.
    recorded = own.network.options | {"faults": own.network.options.get("faults", {}) | faults}
    if options.patience:
        recorded["patience"] = options.patience
    network = replace(own.network, settings=options.settings(own.network.settings), options=recorded)
    secret = own.secret(file.parent)
    listen = options.listen or own.listen
    prepared = deployed_run(network, file.parent / own.topology if own.topology else None)
    shown = ProgressDisplay()
    status = Status.INTERRUPTED

    async def observe() -> None:
        nonlocal status
        hooks = Hooks(on_note=shown.note, on_audit=shown.audit)
        session = Session(
            prepared, hooks, lambda sockets, hear, phases: Hosts(sockets, hear, phases, listen, secret, contacts)
        )
        session.wait = options.wait
        try:
            async with serving(session, own.page or "127.0.0.1:0", own.private_page, page_port):
                shown.note(f"Waiting for {len(network.services)} services.")
                async for outcome in session.outcomes():
                    shown.clear()
                    output.deliver(outcome)
                    status = outcome.status
                    if options.once:
                        return
        finally:
            shown.clear()
            await session.close()

    until_signalled(observe())
    return status

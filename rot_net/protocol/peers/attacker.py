"""How an attacker's service meets restarts, silence and halts. Each link follows its own target's epochs."""

from rot_net.protocol.links.link import Emit, Link
from rot_net.protocol.negotiation.attacker import AttackerMachine
from rot_net.protocol.negotiation.format_1 import Format1Attacker, holds_terms
from rot_net.protocol.peers.peer import Cause, Peer, PeerConfig, State


class AttackerPeer(Peer):
    machine: AttackerMachine
    _inputs: AttackerMachine

    def __init__(self, config: PeerConfig, emit: Emit) -> None:
        super().__init__(config, emit)
        kind = Format1Attacker if holds_terms(config.data) else AttackerMachine
        self.machine = kind(config.data, self._setup)
        self._inputs = self.recording.wrap_inputs(self.machine)
        self._halted: dict[str, Cause] = {}  # the targets that have

    def _on_restart(self, link: Link, epoch: int) -> None:
        link.reset(epoch)
        self._halted.pop(link.name, None)
        self._inputs.begin_link(link.name)
        self.state = State.NEGOTIATING
        self.cause = Cause.NONE
        self.epoch = epoch
        for one in self.links.values():
            one.withdraw_halt()

    def _on_epoch(self, link: Link, epoch: int) -> bool:
        if epoch > link.epoch:
            self._on_restart(link, epoch)
        return epoch == link.epoch

    def _on_halted(self, link: Link, cause: Cause) -> None:
        self._halted[link.name] = cause

    def _on_time(self) -> None:
        self.silent = {name for name, link in self.links.items() if self._detector.is_silent(link, self.now)}

    def _all_links_ended(self) -> bool:
        verdicts = self.machine.verdicts
        if not (verdicts or self._halted or self.silent):
            return not self.links
        return len(verdicts.keys() | self._halted.keys() | self.silent) == len(self.links)

    def _settle(self) -> None:
        if self._all_links_ended() and self.state is State.NEGOTIATING:
            self.machine.finish()
            if self.machine.verdict or not self.links:
                self.state = State.FINISHED
            else:
                self.state = State.HALTED
                self.cause = max(self._halted.values(), default=Cause.SILENCE)
        if self._unsent:
            self._flush()

"""Which party plays a part, under each method."""

from rot_net.game.errors import InputError
from rot_net.game.paper import PaperAttacker, PaperSource, PaperTarget
from rot_net.game.parties import Attacker, Party, Source
from rot_net.game.parts import Part
from rot_net.game.target import Target
from rot_net.game.threshold_attack import ThresholdAttacker

_PARTIES: dict[str, dict[str, type[Party]]] = {
    "splitting": {"source": Source, "target": Target, "attacker": Attacker},
    "paper": {"source": PaperSource, "target": PaperTarget, "attacker": PaperAttacker},
}


def check_method(method: str, lowers_thresholds: bool) -> None:
    if lowers_thresholds and method != "splitting":
        raise InputError(f"the {method} method cannot play against an attacker who lowers thresholds. Use splitting.")


def party_for(part: Part, method: str = "splitting") -> Party:
    if part.role == "attacker" and part.lowers_thresholds:
        return ThresholdAttacker(part)
    return _PARTIES[method][part.role](part)

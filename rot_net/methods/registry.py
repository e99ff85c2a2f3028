"""Which party plays a part, under each method."""

from rot_net.audit.threshold_attack import ThresholdAttacker
from rot_net.methods.paper import PaperAttacker, PaperSource, PaperTarget
from rot_net.methods.splitting.steps import Attacker, Party, Source
from rot_net.methods.splitting.target import Target
from rot_net.model.errors import InputError
from rot_net.model.split import NodeData

_PARTIES: dict[str, dict[str, type[Party]]] = {
    "splitting": {"source": Source, "target": Target, "attacker": Attacker},
    "paper": {"source": PaperSource, "target": PaperTarget, "attacker": PaperAttacker},
}


def check_method(method: str, lowers_thresholds: bool) -> None:
    if lowers_thresholds and method != "splitting":
        raise InputError(f"the {method} method cannot play against an attacker who lowers thresholds. Use splitting.")


def party_for(part: NodeData, method: str = "splitting") -> Party:
    if part.role == "attacker" and part.lowers_thresholds:
        return ThresholdAttacker(part)
    return _PARTIES[method][part.role](part)

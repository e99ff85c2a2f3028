"""A result in plain sentences, for the terminal and the report alike."""

from rot_net.audit.result import Outcome, Status
from rot_net.model.errors import listing


def figure(value: float | None, digits: int = 7) -> str:
    """To as many digits as the default tolerance supports."""
    if value is None:
        return "–"
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e15 else f"{value:.{digits}g}"


def printable(text: str) -> str:
    """Users' text must not steer the terminal."""
    return text if text.isprintable() else "".join(one if one.isprintable() else ascii(one)[1:-1] for one in text)


def sentences(outcome: Outcome) -> list[str]:
    """What the plan guarantees, what the attack costs, and how sure we are."""
    said = [outcome.reason] if outcome.reason else []
    if outcome.value is None or outcome.without_attack is None or outcome.under_attack is None:
        return (
            said
            if outcome.status == Status.INFEASIBLE
            else [*said, "It ended before the first audit, so there is no plan."]
        )
    minimize, value = outcome.layout.minimize, figure(outcome.value)
    plan = "The plan" if outcome.status == Status.SOLVED else "The best plan found"
    if outcome.lost and outcome.status != Status.UNREACHABLE:
        said.append(f"Lost for good: {listing(outcome.lost)}. What follows is for the network that is left.")
    if outcome.attacked:
        worth = "a cost of at most" if minimize else "a utility of at least"
        said.append(f"{plan} guarantees {worth} {value} under the worst attack, counting what the attacker pays.")
        effect = "raises its cost" if minimize else "lowers its utility"
        harm = abs(outcome.without_attack - outcome.under_attack)
        said.append(
            f"The attack on {listing(outcome.attacked, most=5)} {effect} "
            f"by {figure(harm, 4)}, from {figure(outcome.without_attack, 6)} to {figure(outcome.under_attack, 6)}."
        )
    else:
        said.append(f"{plan} {'costs' if minimize else 'has a utility of'} {value}. There is no attacker.")
    if outcome.gap is not None:
        better = "cost less than" if minimize else "guarantee more than"
        said.append(f"The audit proves that no plan can {better} {figure(outcome.bound)}: a gap of {outcome.gap:.1e}.")
    if outcome.status != Status.SOLVED and (outcome.violation or 0) > outcome.options.get("tol", 0):
        said.append(f"It still misses a minimum by {100 * (outcome.violation or 0):.3g}%.")
    if outcome.shortfall:
        total = sum(row["shortfall"] for row in outcome.shortfall)
        said.append(f"There is not enough to go round: targets are short by {figure(total, 6)} in all.")
    return said


def effort(outcome: Outcome) -> str:
    options, sent = outcome.options, outcome.messages["sent"]
    clock = " on the simulated clock" if options.get("runtime") == "virtual" else ""
    said = f"{outcome.rounds:,} rounds of {options.get('method')} in {outcome.seconds:.3g}s{clock}"
    if options.get("method") == "simplex":
        said = f"network simplex in {outcome.seconds:.3g}s"
    return f"{said}; {sent:,} messages, {outcome.messages['dropped']:,} dropped" if sent else said

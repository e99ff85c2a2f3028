"""A result in plain sentences, for the terminal and the report alike."""

from decimal import Context, Decimal
from pathlib import Path

import numpy as np

from rot_net.audit.records import DataEvidence, DetectionRow, Privacy
from rot_net.audit.result import Outcome, Row, Status
from rot_net.jit import Floats
from rot_net.model.errors import listing

MOST_NAMED = 5


def figure(value: float | None, digits: int = 7) -> str:
    """To as many digits as the default tolerance supports."""
    if value is None:
        return "–"
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e15 else f"{value:.{digits}g}"


def grouped(value: float | None, digits: int = 7) -> str:
    """The same, with thousands separators, for people to read."""
    if value is None or not 1000 <= abs(value) < 1e15:
        return figure(value, digits)
    return f"{Decimal(f'{value:.0f}' if abs(value) >= 10**digits else figure(value, digits)):,f}"


def _alike(*values: float, digits: int = 7) -> list[Decimal]:
    """Rounded to the same decimal place, so that sums of them add up as printed."""
    largest = Decimal(max(map(abs, values)) or 1)
    place = Decimal(1).scaleb(min(largest.adjusted() + 1 - digits, 0))
    return [Decimal(value).quantize(place, context=Context(prec=200)) for value in values]


def _shown(amount: Decimal) -> str:
    return f"{amount.normalize(Context(prec=200)) + 0:,f}"


def printable(text: str) -> str:
    """Users' text must not steer the terminal."""
    return text if text.isprintable() else "".join(one if one.isprintable() else ascii(one)[1:-1] for one in text)


def _disputes(outcome: Outcome) -> list[str]:
    said = [
        f"{row.attacker} was {row.why}, so {row.target} took its step from round {row.round:,} on."
        for row in outcome.stood_in[:MOST_NAMED]
    ]
    for row in outcome.evidence[:MOST_NAMED]:
        if isinstance(row, DataEvidence):
            said.append(f"Accused: in round {row.round:,}, {row.what}. Its own record shows it.")
        elif not set(row.link) & set(outcome.accused):
            doubt = "Either of the two may be lying."
            if row.relayed:
                doubt = "The liar may be either of the two, or a service further away."
            said.append(f"{row.by} says that in round {row.round:,}, {row.what}. {doubt}")
    return said


def _subject(outcome: Outcome) -> str:
    """How the sentence on the plan's value begins."""
    article = "On the noisy utilities, the" if outcome.privacy else "The"
    plan = "plan" if outcome.status in (Status.SOLVED, Status.ROUNDED) else "best plan found"
    return f"{article} {plan}"


def _money(outcome: Outcome) -> list[Decimal]:
    """The plan's worth with no attack and under it, its value, and the bound."""
    stated = outcome.without_attack, outcome.under_attack, outcome.value, outcome.bound
    return _alike(*(outcome.value or 0.0 if one is None else one for one in stated))


def lead(outcome: Outcome) -> str:
    """What the planner would really pay or get."""
    without, under, *_ = _money(outcome)
    verb = "costs" if outcome.layout.minimize else "has a utility of"
    if not outcome.attacked:
        # What a party's own model allows for is known to that party alone.
        nobody = "" if outcome.variables else " There is no attacker."
        return f"{_subject(outcome)} {verb} {_shown(without)}.{nobody}"
    if under == without:
        victims = listing(outcome.attacked, most=MOST_NAMED)
        return f"{_subject(outcome)} {verb} {_shown(without)}, with or without the attack on {victims}."
    harm = f"{_shown(abs(under - without))} {'more' if under >= without else 'less'}"
    return (
        f"{_subject(outcome)} {verb} {_shown(without)} if nobody attacks, and {_shown(under)} under the attack on "
        f"{listing(outcome.attacked, most=MOST_NAMED)}. That is {harm}."
    )


def _attackers_cost(outcome: Outcome) -> list[str]:
    """Why the value is not what the plan is worth under attack."""
    _, under, value, _ = _money(outcome)
    if not outcome.attacked or abs(value - under) <= Decimal("1e-4") * abs(value):
        return []
    if outcome.status != Status.SOLVED or (value > under) == outcome.layout.minimize:
        return [f"Against its own worst attack, and counting what the attacker pays, its value is {_shown(value)}."]
    sums = f"{_shown(under)} {'-' if value < under else '+'} {_shown(abs(value - under))} = {_shown(value)}"
    return [f"Its value also counts what the attacker pays: {sums}."]


def gap_in_words(value: float | None, bound: float | None, gap: float) -> str:
    """In the user's units, and then as a share."""
    assert value is not None and bound is not None
    return f"a duality gap of {abs(bound - value):.2g} in your units, or {gap:.1e} in relative terms"


def _worth(outcome: Outcome) -> list[str]:
    said = _attackers_cost(outcome)
    if outcome.gap is not None:
        bound = _shown(_money(outcome)[-1])
        better = "below" if outcome.layout.minimize else "above"
        gap = gap_in_words(outcome.value, outcome.bound, outcome.gap)
        said.append(f"No plan has a value {better} {bound}: {gap}.")
    if rounding := outcome.rounding:
        said.append(
            f"Rounding to whole amounts cost {grouped(rounding.cost, 4)}: with fractions the value is "
            f"{grouped(rounding.fractional_value)}."
        )
    return said


def price_rows(outcome: Outcome, most: int | None = None) -> list[Row]:
    """The nodes with a bound that binds, the largest shadow price first."""
    found = outcome.pricing.found
    if found is None:
        return []
    prices = found.shadow_prices
    doubtful = {side: set(names) for side, names in found.not_unique.items()}
    nodes = [(side, name) for side, bounds in found.binds.items() for name in bounds]
    order = np.argsort([-abs(prices[side][name] or 0.0) for side, name in nodes], kind="stable")
    return [
        {
            "node": name,
            "role": side[:-1],
            "bound": found.binds[side][name],
            "price": prices[side][name],
            "unique": name not in doubtful[side],
        }
        for side, name in (nodes[at] for at in order[:most].tolist())
    ]


def _prices(outcome: Outcome) -> list[str]:
    said = []
    worth = "cost" if outcome.layout.minimize else "utility"
    what = "value" if outcome.attacked else worth
    for row in price_rows(outcome, 3):
        if row["price"]:
            bound = "supply" if row["role"] == "source" and row["bound"] != "min" else row["bound"]
            doubt = "" if row["unique"] else " This price is not unique: one unit less would make another difference."
            said.append(
                f"One more unit of {row['node']}'s {bound} would {'raise' if row['price'] > 0 else 'lower'} the "
                f"{what} by {grouped(abs(row['price']), 4)}.{doubt}"
            )
    return said


def _privacy(privacy: Privacy) -> list[str]:
    said = ["The plan meets the true bounds, and is best for utilities to which each party added noise."]
    if not privacy.private:
        said.append("The noise came from --noise-seed, so this run was not private.")
    if privacy.cost is not None:
        said.append(
            f"Its true value is {grouped(privacy.true_value)}, against {grouped(privacy.true_optimum)} with "
            f"no noise: privacy cost {grouped(privacy.cost, 4)}."
        )
    return said


def chances_in_words(detection: list[DetectionRow]) -> list[str]:
    if not detection:
        return []
    chances = listing([f"{100 * row.chance:.3g}% at {row.target}" for row in detection], MOST_NAMED)
    return [f"The best test would catch this attack with a chance of {chances}. A real detector catches less."]


def _reason(outcome: Outcome) -> list[str]:
    if not outcome.reason:
        return []
    if outcome.status == Status.FAILED:  # It holds a traceback.
        return outcome.reason.split("\n")
    return [outcome.reason]


def _phases(outcome: Outcome) -> list[str]:
    """Which version the result is for, and why an earlier one was not solved."""
    if len(outcome.phases) < 2:
        return []
    own = outcome.phases[outcome.version - 1]
    said = [f"This is for version {own.version} of the problem ({own.text}, at {own.at:.4g}s)."]
    troubled = [phase for phase in outcome.phases[: outcome.version - 1] if phase.reason]
    for phase in troubled[-MOST_NAMED:]:
        reason = (phase.reason or "").partition("\n")[0]
        said.append(f"Version {phase.version} ended as {phase.status}: {reason}")
    return said


def _without_audit(outcome: Outcome) -> list[str]:
    if outcome.status == Status.INFEASIBLE:
        return []
    if outcome.status == Status.DISPUTED and outcome.amounts.any():
        return ["The plan exceeds no honest node's max, and nothing more is certified."]
    return ["It ended before the first audit, so there is no plan."]


def why_it_ended(outcome: Outcome) -> list[str]:
    return [*_reason(outcome), *_disputes(outcome)]


def findings(outcome: Outcome) -> list[str]:
    """What the plan is worth, with and without the attack, and then how sure we are."""
    if outcome.value is None:
        return _without_audit(outcome) + _phases(outcome)
    said = []
    if outcome.losses:
        said.append(f"Lost for good: {outcome.losses}. What follows is for the network that is left.")
    said += [lead(outcome), *_phases(outcome), *_worth(outcome)]
    said += [*outcome.notes, *(_privacy(outcome.privacy) if outcome.privacy else ())]
    if outcome.status != Status.SOLVED and (outcome.violation or 0) > outcome.options.get("tol", 0):
        missed = "a minimum, or a hub's balance," if outcome.layout.hubs else "a minimum"
        said.append(f"It still misses {missed} by {100 * (outcome.violation or 0):.3g}%.")
    if outcome.shortfall:
        total = sum(row.shortfall for row in outcome.shortfall)
        said.append(f"In this plan, targets are short by {grouped(total, 6)} in all.")
    return [*said, *chances_in_words(outcome.detection)]


def _explanations(outcome: Outcome) -> list[str]:
    if outcome.value is None:
        return []
    said = []
    if _attackers_cost(outcome):
        said.append(
            "Plans are compared by their value, because the attacker weighs the harm that it does against what it pays."
        )
    return [*said, *_prices(outcome)]


def sentences(outcome: Outcome) -> list[str]:
    """All that a report says. The terminal leaves out the explanations."""
    return [*why_it_ended(outcome), *findings(outcome), *_explanations(outcome)]


def effort(outcome: Outcome) -> str:
    options = outcome.options
    sent = outcome.messages.sent
    if "method" not in options:  # It was refused before any ran.
        return ""
    clock = " on the simulated clock" if options.get("runtime") == "virtual" else ""
    said = f"{outcome.rounds:,} rounds of {options['method']} in {outcome.seconds:.3g}s{clock}"
    if len(outcome.phases) > 1:
        rounds = sum(phase.rounds for phase in outcome.phases)
        said = f"{rounds:,} rounds of {options['method']} over all phases, in {outcome.seconds:.3g}s{clock}"
    if options["method"] in ("simplex", "highs"):
        said = f"{'HiGHS' if options['method'] == 'highs' else 'network simplex'} in {outcome.seconds:.3g}s"
    if real := outcome.messages.real_loss:
        dropped = f"{outcome.messages.dropped:,} dropped by emulated faults"
        return f"{said}; {sent:,} messages, {dropped}; the real network lost {real['share']:.1%}"
    return f"{said}; {sent:,} messages, {outcome.messages.dropped:,} dropped" if sent else said


def provenance(outcome: Outcome) -> list[str]:
    """Which problem this is, when it was solved, and how its file was read. A command records these."""
    about = outcome.options.get("about", {})
    name = Path(outcome.options.get("input", {}).get("topology", "")).name
    return [*filter(None, [", ".join(filter(None, [name, about.get("date")]))]), *about.get("read_as", [])]


def harm_of_attack(outcome: Outcome) -> Floats | None:
    """Per edge, what its shift costs the plan. None where utilities are curved, since a result does not hold those."""
    harm: Floats = np.abs(outcome.shifts) * outcome.amounts
    total = abs((outcome.under_attack or 0.0) - (outcome.without_attack or 0.0))
    return harm if total and np.isclose(harm.sum(), total, rtol=1e-3) else None

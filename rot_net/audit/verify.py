"""Checks a result's claims against a game. All the problem's data comes from the game, and the sums from `bracket`."""

from dataclasses import dataclass, field

import numpy as np

from rot_net.audit.bracket import SUPPORTS, Answer, Balance, Bracket, useful_part
from rot_net.audit.result import Outcome, Status
from rot_net.audit.tally import Verdict
from rot_net.jit import Floats, Ints, Mask
from rot_net.model.errors import InputError, listing
from rot_net.model.feasibility import Refusal, why_no_plan, why_not_whole
from rot_net.model.features import features_of, require_support
from rot_net.model.game import Game, Hubs, Layout
from rot_net.model.hubs import hub_mask, with_free_amounts
from rot_net.model.start import shared_edges

ROUNDING = 1e-9  # as a share of the numbers that were added up
MOST_SHOWN = 10  # failures of one kind


@dataclass
class Verification:
    """True if every claim holds. `value` and `bound` are computed again."""

    failures: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # what was assumed, or could not be checked
    value: float | None = None
    bound: float | None = None
    gap: float | None = None

    @property
    def ok(self) -> bool:
        return not self.failures

    def __bool__(self) -> bool:
        return self.ok


def _edge(game: Game, edge: int) -> str:
    return f"{game.sources.names[game.sources.node[edge]]} to {game.targets.names[game.targets.node[edge]]}"


def _first(broken: Mask) -> list[int]:
    return [int(place) for place in np.flatnonzero(broken)[:MOST_SHOWN]]


def _hub_breaches(game: Game, hubs: Hubs, plan: Floats, over: float, under: float) -> list[str]:
    names = game.targets.names[game.hubs_in(game.targets)]
    balance = Balance.of(game, hubs, plan)
    coming = balance.coming
    found = [
        f"{names[hub]} takes in {coming[hub]:.10g}, {word} of {bound[hub]:.10g}"
        for broken, word, bound in (
            (coming > hubs.high * (1 + over), "above its max", hubs.high),
            (balance.short > under, "below its min", hubs.low),
        )
        for hub in _first(broken)
    ]
    for hub in _first(balance.off > max(under, 1e-12)):
        fault = f"makes {balance.made[hub]:.6g} from nothing" if balance.made[hub] else f"loses {balance.lost[hub]:.6g}"
        found.append(f"{names[hub]} takes in {coming[hub]:.10g} and ships {balance.going[hub]:.10g}, so it {fault}")
    return found


def breaches(game: Game, plan: Floats, over: float, under: float) -> list[str]:
    """The bounds that a plan exceeds by more than the share `over`, or misses by more than `under`."""
    plan = game.shipped(plan)
    found = [f"{_edge(game, edge)} carries {plan[edge]:.10g}, which is negative" for edge in _first(~(plan >= 0))]
    used = np.flatnonzero(plan)
    for side, verb in ((game.sources, "ships"), (game.targets, "gets")):
        total = np.bincount(side.node[used], plan[used], len(side.names))
        for broken, word, bound in (
            (total > side.high * (1 + over), "above its max", side.high),
            (total < side.low * (1 - under), "below its min", side.low),
        ):
            broken &= ~hub_mask(game, side)
            found += [f"{side.names[n]} {verb} {total[n]:.10g}, {word} of {bound[n]:.10g}" for n in _first(broken)]
    if game.capacity is not None:
        for edge in _first(plan > game.capacity * (1 + over)):
            found.append(
                f"{_edge(game, edge)} carries {plan[edge]:.10g}, above its capacity of {game.capacity[edge]:.10g}"
            )
    if game.floor is not None:
        for edge in _first((plan < game.floor * (1 - under)) & (game.floor > 0)):
            found.append(f"{_edge(game, edge)} carries {plan[edge]:.10g}, below its min of {game.floor[edge]:.10g}")
    return found + (_hub_breaches(game, game.hubs, plan, over, under) if game.hubs else [])


def _attack_breaches(game: Game, cuts: Floats, drops: Floats) -> list[str]:
    if not cuts.any() and not drops.any():
        return []
    spent = np.bincount(game.targets.node, cuts**2 + drops**2, len(game.budget))
    stated_budget = game.stated_attack()[0]
    has_budget = (stated_budget > 0) | (game.budget == 0)  # Any other has a total, or only its edges' limits.
    found = [
        f"the attack on {game.targets.names[n]} spends {spent[n]:.10g}, above its budget of {game.budget[n]:.10g}"
        for n in _first((spent > game.budget * (1 + ROUNDING)) & has_budget)
    ]
    summed = game.targets.totals(cuts)
    total = np.sqrt(game.budget)
    found += [
        f"the attack on {game.targets.names[n]} adds up to {summed[n]:.10g}, above its total of {total[n]:.10g}"
        for n in _first((summed > total * (1 + ROUNDING)) & game.is_summed)
    ]
    deepest = game.targets.threshold if game.lowers_thresholds and game.targets.threshold is not None else 0.0
    limit = game.cut_limit(slice(None))
    wrong = (cuts < 0) | (drops < 0) | (cuts > limit * (1 + ROUNDING)) | (drops > deepest * (1 + ROUNDING))
    return found + [
        f"the attack on {_edge(game, edge)}, of {cuts[edge]:.10g}, is not allowed" for edge in _first(wrong)
    ]


def _matched_by_name(game: Game, layout: Layout) -> tuple[Ints, Ints]:
    """The places in the game and in the result of the edges that both have."""
    for names, side in ((layout.sources, game.sources), (layout.targets, game.targets)):
        if strangers := sorted(set(names).difference(side.names)):
            raise InputError(f"the result is for another problem: this one has no {listing(strangers, most=3)}.")
    return shared_edges(game.layout, layout)


def _is_own_layout(game: Game, layout: Layout) -> bool:
    """Whether a result was made from this very game, so that its edges are the game's first."""
    own = game.layout
    has_same_nodes = layout.sources is own.sources and layout.targets is own.targets
    return has_same_nodes and np.array_equal(layout.source, own.source) and np.array_equal(layout.target, own.target)


def answer_of(game: Game, outcome: Outcome) -> tuple[Answer, list[str]]:
    """The result's columns on the game's edges, matched by name, and what does not match."""
    layout = outcome.layout
    sign = 1.0 if game.minimize else -1.0
    columns = [outcome.amounts, outcome.edge_prices, sign * outcome.shifts, -outcome.threshold_shifts]
    if layout.source is game.sources.node and layout.target is game.targets.node:
        return Answer(*columns, outcome.node_prices), []  # type: ignore[call-arg, arg-type]
    placed = np.zeros((4, game.edge_count))
    stray = np.zeros(len(layout.source), np.bool_)
    hints = None
    if game.hubs and _is_own_layout(game, layout):
        placed[:, : len(layout.source)] = columns
        hints = outcome.node_prices
    else:
        ours, theirs = _matched_by_name(game, layout)
        placed[:, ours] = [column[theirs] for column in columns]
        stray = outcome.amounts != 0
        stray[theirs] = False
    if game.free is not None:
        hubs = game.targets.node[game.free].tolist()
        placed[0] = with_free_amounts(game, placed[0])
        placed[1, game.free] = [outcome.hub_prices.get(game.targets.names[hub], 0.0) for hub in hubs]
    found = [
        f"the plan sends {outcome.amounts[e]:.10g} from {' to '.join(layout.ends(e))}, where there is no edge"
        for e in _first(stray)
    ]
    return Answer(*placed)._replace(hints=hints), found


def left_of(game: Game, outcome: Outcome) -> Game:
    """The network that the result says it is for."""
    return outcome.losses.left_of(game, outcome.services)


def _within_tolerance(bracket: Bracket, answer: Answer, verdict: Verdict, tol: float) -> bool:
    allowed = tol * (1 + 1e-6) + bracket.repeatable
    return verdict.gap <= allowed or abs(verdict.bound - verdict.value) <= allowed * bracket.scale_of_parts(answer)


def _plan_failures(bracket: Bracket, outcome: Outcome, plan: Floats, tol: float) -> list[str]:
    """What is wrong with the plan itself. One that is not solved may miss a min by as much as it says."""
    solved = outcome.status in (Status.SOLVED, Status.ROUNDED)
    admitted_miss = 1.0 if outcome.violation is None else outcome.violation
    under = (tol if solved else admitted_miss) * (1 + 1e-6) + 1e-12
    game = bracket.game
    failures = breaches(game, plan, ROUNDING, under)
    failures += [
        f"the model of {party} allows these amounts only if they move by {100 * miss:.3g}%"
        for party, miss in bracket.misses.items()
        if miss > under * (1 + 1e-3) + bracket.repeatable
    ]
    if solved and outcome.options.get("whole"):
        failures += [
            f"{_edge(game, e)} carries {plan[e]:.10g}, which is not whole" for e in _first(game.shipped(plan) % 1 != 0)
        ]
    if solved and outcome.value is None:
        failures.append("the result is called solved, but gives no value")
    return failures


def _value_failures(outcome: Outcome, verdict: Verdict, slack: float) -> list[str]:
    sign = -1.0 if outcome.layout.minimize else 1.0
    claims = [
        ("value", outcome.value, verdict.value),
        ("without_attack", outcome.without_attack, verdict.without_attack),
        ("under_attack", outcome.under_attack, verdict.under_attack),
    ]
    if outcome.privacy:
        claims = [("true_value", outcome.privacy.get("true_value"), verdict.value)]
    return [
        f"the {name} is given as {claimed:.10g}, but is {sign * true:.10g}"
        for name, claimed, true in claims
        if claimed is not None and not abs(sign * claimed - true) <= slack
    ]


def _check_figures(found: Verification, bracket: Bracket, outcome: Outcome, answer: Answer, tol: float) -> None:
    """Work out the value, the bound and the duality gap again, and hold the result's own against them."""
    game = bracket.game
    sign = -1.0 if game.minimize else 1.0
    verdict = bracket.judge(answer)
    found.value = sign * verdict.value + 0.0
    added = np.abs(game.sources.utility) + np.abs(game.targets.utility) + np.abs(answer.cuts)
    useful = useful_part(game, answer.plan)
    slack = ROUNDING * (float((added * useful).sum()) + verdict.scale) + bracket.repeatable * verdict.scale
    found.failures += _value_failures(outcome, verdict, slack)
    if outcome.privacy:
        found.notes.append(
            "The parties negotiated on noisy utilities, which only they know. So the result's value, bound and attack "
            "cannot be checked. The plan's bounds and its true value can."
        )
        return

    assert answer.drops is not None
    found.failures += _attack_breaches(game, answer.cuts, answer.drops)
    found.bound = sign * verdict.bound + 0.0
    found.gap = verdict.gap
    slack += ROUNDING * (float((np.abs(answer.prices) * useful).sum()) + abs(verdict.bound))
    if outcome.bound is not None and not sign * outcome.bound >= verdict.bound - slack:
        found.failures.append(
            f"the bound is given as {outcome.bound:.10g}, but its prices prove only {found.bound:.10g}"
        )
        return
    # A bound below the value shows that the plan gains by what it misses of a min or of a hub's balance.
    claimed = verdict if outcome.bound is None else verdict._replace(bound=sign * outcome.bound)
    is_open = abs(claimed.bound - claimed.value) > 1e-6 * slack
    if outcome.status == Status.SOLVED and is_open and not _within_tolerance(bracket, answer, claimed, tol):
        found.failures.append(
            f"the result is called solved, but its gap is {claimed.gap:.2g}, above the tolerance of {tol:g}"
        )


class Verifier:
    """What `verify` asks of a game. This one takes any topology, and uses no solver."""

    supports = SUPPORTS

    def bracket(self, game: Game, outcome: Outcome) -> Bracket:
        """Its own `game` is the one that the result's answer is to be placed on."""
        return Bracket(game)

    def refusal(self, game: Game, whole: bool = False) -> Refusal | None:
        """Why it has no plan, if it has none."""
        return why_not_whole(game) if whole else why_no_plan(game)

    def verify(self, played: Game, outcome: Outcome, tol: float | None = None) -> Verification:
        """Against the game that was played, less whatever the result says was lost."""
        require_support("verify", self.supports, features_of(played), "So no result for this problem can be certified.")
        game = left_of(played, outcome)
        found = Verification()
        tol = tol or float(outcome.options.get("tol", 1e-6))
        if game is not played:
            found.notes.append(f"The result is for the network without {outcome.losses}, and was checked as that.")
        if outcome.status == Status.INFEASIBLE:
            if self.refusal(game, bool(outcome.options.get("whole") or game.whole)) is None:
                found.failures.append("the result says that no plan exists, but one does")
            return found
        if outcome.layout.minimize != game.minimize:
            raise InputError(
                "the result is for another problem: one minimises costs, and the other maximises utilities."
            )
        bracket = self.bracket(game, outcome)
        answer, found.failures = answer_of(bracket.game, outcome)
        found.failures += _plan_failures(bracket, outcome, answer.plan, tol)
        if outcome.value is None:
            found.notes.append("The result claims no value.")
        else:
            _check_figures(found, bracket, outcome, answer, tol)
        return found


verify = Verifier().verify

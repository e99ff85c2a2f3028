"""Changes that a flag or a call makes to a game that has been read: an attacker, stealth and fairness."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rot_net.files.tables.build import GuessedGame, look_up, read_threat
from rot_net.files.tables.table import Table, table_of_rows
from rot_net.jit import Ints, Mask
from rot_net.model.errors import InputError
from rot_net.model.game import LARGEST_NUMBER, Game
from rot_net.model.stealth import Stealth


class Threat(NamedTuple):
    """A change to the attacker, as a user gives it. What is None or empty stays as it is."""

    budgets: Mapping[str, object]
    noises: Mapping[str, object]
    detection: object
    false_alarm: object
    cost: object
    thresholds: object
    totals: Mapping[str, object] = {}


def with_fairness(game: Game, place: str, weight: object) -> Game:
    """Give every target this fairness ω. Hubs keep their own."""
    curves = game.targets.curves_or_flat()
    fairness = curves.fairness.copy()
    fairness[: game.hubs_in(game.targets).start] = plain_number(weight, place, "fairness")
    return replace(game, targets=game.targets.with_curves(curves._replace(fairness=fairness)))


def plain_number(value: object, place: str, key: str, signed: bool = False) -> float:
    """One number, which unless `signed` cannot be negative, checked as a table's would be."""
    try:
        return float(np.nan_to_num(table_of_rows([{key: value}], "", [key]).numbers(key, signed)[0]))
    except InputError as error:
        raise InputError(f"{place}: {str(error).partition(': ')[2]}") from None


def _targets_named(game: Game, name: str, place: str) -> Ints | slice:
    if isinstance(game, GuessedGame):
        raise InputError(f"{game.doubt}. An attack is on targets, so it depends on the answer.")
    if name == "*" and name not in game.targets.names:
        return slice(game.hubs_in(game.targets).start)
    return look_up(Table(place, {"target": [name]}, 1, lambda _: "attack", True), "target", game.targets.names)


def _without_totals(game: Game, nodes: Mask) -> Game:
    """These targets have been given a budget in its place."""
    totals = game.targets.attack_total
    return (
        game
        if totals is None
        else replace(game, targets=replace(game.targets, attack_total=np.where(nodes, 0.0, totals)))
    )


def with_totals(game: Game, place: str, totals: Mapping[str, object]) -> Game:
    """Give these targets an attack_total, in place of any budget."""
    for name, amount in totals.items():
        nodes = _targets_named(game, name, place)
        number = plain_number(amount, place, "attack_total")
        game = with_attack(game, place, {name: 0.0})
        budget = game.budget.copy()
        total = 0 * budget if game.targets.attack_total is None else game.targets.attack_total.copy()
        budget[nodes] = number**2
        total[nodes] = number
        game = replace(game, budget=budget, targets=replace(game.targets, attack_total=total))
    return game


def with_stealth(
    game: Game,
    place: str,
    noises: Mapping[str, object],
    detection: object,
    false_alarm: object,
    budgeted: Collection[str] = (),
) -> Game:
    """Give these targets a report noise. `detection` and `false_alarm` go to every target that has one."""
    if not noises and detection is None and false_alarm is None:
        return game
    count = len(game.budget)
    noise, alarm, chance = (column.astype(object) for column in game.stealth or np.zeros((3, count)))
    for name, amount in noises.items():
        noise[_targets_named(game, name, place)] = amount
    chosen = np.array([one != 0 for one in noise])
    if not chosen.any():
        raise InputError(f"{place}: detection and false_alarm need a target with a report noise, as in Chicago=2.5.")
    given = np.zeros(count, np.bool_)
    for name in budgeted:
        given[_targets_named(game, name, place)] = True
    columns = {
        "report_noise": noise,
        "detection": chance if detection is None else [detection] * count,
        "false_alarm": alarm if false_alarm is None else [false_alarm] * count,
    }
    cells = {
        key: [
            one if wanted and (one != 0 or (key == "detection" and detection is not None)) else None
            for one, wanted in zip(column, chosen, strict=True)
        ]
        for key, column in columns.items()
    }
    cells["attack_budget"] = [
        one if kept else None
        for one, kept in zip(np.minimum(game.budget, LARGEST_NUMBER).tolist(), given | ~chosen, strict=True)
    ]
    budget, stealth = read_threat(Table(place, cells, count, game.targets.names.__getitem__))
    return _without_totals(replace(game, budget=np.where(chosen, budget, game.budget), stealth=stealth), chosen)


def with_attack(
    game: Game, place: str, budgets: Mapping[str, object] | None = None, cost: object = None, thresholds: object = None
) -> Game:
    """Add an attacker, or change the one that there is. A budget for "*" goes to every target."""
    if budgets:
        budget = game.budget.copy()
        named = np.zeros(len(budget), np.bool_)
        stealth = game.stealth and Stealth(*(column.copy() for column in game.stealth))
        for name, amount in budgets.items():
            nodes = _targets_named(game, name, place)
            budget[nodes] = plain_number(amount, place, "attack_budget")
            named[nodes] = True
            if stealth:
                stealth.detection[nodes] = 0.0
        game = _without_totals(replace(game, budget=budget, stealth=stealth), named)
    if cost is not None:
        game = replace(game, attack_cost=plain_number(cost, place, "attack_cost"))
    if thresholds is not None:
        if not isinstance(thresholds, bool):
            raise InputError(f"{place}: attack_thresholds must be true or false, not {thresholds!r}.")
        game = replace(game, attack_thresholds=thresholds)
    return game

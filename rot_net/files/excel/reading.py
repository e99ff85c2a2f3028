"""From Solver's model to a game."""

from dataclasses import replace
from math import inf

from rot_net.files.excel.network import network_of
from rot_net.files.excel.solver import Model
from rot_net.files.excel.transport import transport_of
from rot_net.files.tables.build import GuessedGame
from rot_net.model.feasibility import rounded_inwards, why_not_whole
from rot_net.model.game import Game


def _made_whole(model: Model, game: Game) -> Game:
    bounds = [bound for limit in model.limits for bound in (limit.low, limit.high)]
    bounds += [bound for balance in model.balances for bound in (balance.low, balance.high)]
    has_fractions = any(bound % 1 for bound in bounds if abs(bound) < inf)
    if len(model.whole) < len(model.variables) and has_fractions:
        raise model.refusal(min(model.whole), "only some of the variables must be whole, which rot-net cannot solve.")
    return replace(game if why_not_whole(game) else rounded_inwards(game), whole=True)


def game_of(model: Model, supplier: str | None) -> Game:
    """`supplier` is a node that supplies, if the user has named one."""
    game, doubt = (network_of if model.balances else transport_of)(model, supplier)
    if model.whole:
        game = _made_whole(model, game)
    if model.constant:
        game = replace(game, constant=model.constant)
        model.notes.append(f"the goal's fixed {model.constant:.10g} is part of every value")
    if not doubt:
        return game
    model.notes.append(doubt)
    return GuessedGame.of(game, f"{model.calculator.book.place}: {doubt}")

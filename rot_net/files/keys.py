"""The keys of the files that users write, and what each means. The readers and the manual both use these."""

_ENDS = "the edge's ends"
_UTILITIES = "for each unit (δ and γ), in place of `cost`; the problem then maximises"
_THRESHOLDS = "the amount past which a `threshold` utility stops growing (ζ)"
_SHAPES = "`linear`, which is the default, `log` or `threshold`"
_BOUNDS = "bounds on the node's total; by default 0, and no limit"
_NOISE = "The node [adds noise](privacy.md#privacy) to its utilities."
_CURVE = "b, a and ω of the node's curve"
_STEALTH = "[in place of a budget](privacy.md#stealth)"
_TABLES = "the tables below"

TOPOLOGY = {
    "format": "the file's version, which is 1",
    "attack_cost": "what the attacker pays for each unit of shift (c); 0 by default",
    "attack_thresholds": "`true` if the attacker may [lower thresholds](method.md#the-threshold-attack) too",
    "whole": "`true` for [whole amounts](method.md#whole-plans) only",
    "constant": "a fixed cost or utility in the value. The gap, and a deployed service's share, leave it out.",
    "sources": _TABLES,
    "targets": _TABLES,
    "hubs": _TABLES,
    "edges": _TABLES,
    "network": "[faults and events](faults.md) for the emulator",
    "models": "its owners' [compiled models](models.md#when-code-runs), as `Problem.save` writes them",
}

NODE = {
    "name": "A source and a target may share a name.",
    "owner": "Nodes with one owner are [one party](method.md#parties-with-their-own-models), told no other's numbers.",
    "min": _BOUNDS,
    "max": _BOUNDS,
    "supply": "the same as `max`",
    "demand": "sets both `min` and `max`",
    "privacy": _NOISE,
    "sensitivity": _NOISE,
    "unit_value": _CURVE,
    "curvature": _CURVE,
    "fairness": _CURVE,
}

TARGET_ONLY = {
    "attack_budget": "the bound on the *squared* norm of the attacker's shifts (κ)",
    "attack_total": "in place of a budget, the bound on the *sum* of the shifts (Γ)",
    "report_noise": _STEALTH,
    "detection": _STEALTH,
    "false_alarm": _STEALTH,
    "shortage_cost": "the cost of each unit of its `min` or `demand` that is not met",
}

EDGE = {
    "source": _ENDS,
    "target": _ENDS,
    "cost": "for each unit shipped; the problem then minimises",
    "target_utility": _UTILITIES,
    "source_utility": _UTILITIES,
    "source_cost": "a cost that the source bears, on top of `cost`, which is the target's",
    "capacity": "the most that the edge carries",
    "target_threshold": _THRESHOLDS,
    "source_threshold": _THRESHOLDS,
    "attack_limit": "the most that the attacker may shift this edge, alone or beside its target's budget or total",
    "min": "the least that the edge carries",
    "target_shape": _SHAPES,
    "source_shape": _SHAPES,
}

# An agreement has a topology's keys too.
AGREEMENT = {
    "objective": '`"maximize"` for utilities, or `"minimize"` for costs',
    "parties": "a table for each party, under its name",
    "absent_after": "a time after which [a silent member is left out](parties.md#a-member-that-is-absent)",
    "tol": "as for `run`",
    "pacing": "as for `run`",
}

PARTY = {
    "key": "what `rot-net keygen` printed for that party",
    "address": "`HOST:PORT`, only if it can be dialled. The host is a name, an IPv4 address or `[IPv6]`.",
    "nodes": "those of its nodes that the edges touch. By default it has one, with the party's name.",
}

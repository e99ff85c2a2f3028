"""The election, on random graphs and with messages in any order that keeps each link's."""

from collections import defaultdict, deque
from random import Random

import pytest

from rot_net.audit.tally import Action, Census, Verdict
from rot_net.protocol.negotiation.election import Election, Tree
from rot_net.protocol.negotiation.tasks import Tasks

OPENING = Verdict(Action.RESTART, eta=2.0, next_rounds=8)


def elect(neighbours, numbers, random):
    trees = {name: Tree(numbers[name]) for name in neighbours}
    tasks = {name: Tasks() for name in neighbours}
    wires = defaultdict(deque)
    endings = {}

    def script(name):
        election = Election(trees[name], neighbours[name], lambda to, *message: wires[name, to].append(message))
        endings[name] = yield from election.run([Census(edges=1.0, rounds=numbers[name])])
        election.spread(OPENING)

    for name in neighbours:
        tasks[name].run(script(name))
    while busy := [ends for ends, wire in wires.items() if wire]:
        sender, receiver = random.choice(busy)
        tasks[receiver].deliver(sender, *wires[sender, receiver].popleft())
    return trees, endings


@pytest.mark.parametrize("seed", range(25))
def test_lowest_number_is_root_of_a_spanning_tree_and_has_everyones_census(seed):
    random = Random(seed)
    names = [f"n{index}" for index in range(random.randint(1, 9))]
    links = {(random.choice(names[:index]), name) for index, name in enumerate(names) if index}
    links |= {(one, other) for one in names for other in names if one < other and random.random() < 0.3}
    neighbours = {name: sorted(end for link in links if name in link for end in link if end != name) for name in names}
    numbers = dict(zip(names, map(float, random.sample(range(100), len(names))), strict=True))

    trees, endings = elect(neighbours, numbers, random)

    root = min(names, key=numbers.get)
    assert endings.pop(root) == Census(edges=len(names), rounds=max(numbers.values()))
    assert endings == dict.fromkeys(set(names) - {root}, OPENING)
    assert sorted(child for tree in trees.values() for child in tree.children) == sorted(endings)
    assert all(name in trees[trees[name].parent].children for name in endings)

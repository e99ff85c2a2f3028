import numpy as np
import pytest

from rot_net.audit.tally import Tally, merge
from rot_net.model.generate import generate
from rot_net.model.split import node_count, partition


def test_each_part_holds_only_its_own_numbers():
    game = generate("dense", 100)
    for [part] in (party.sides for party in partition(game, node_count(game))):
        assert len(part.nodes) == 1
        assert len(part.edges) == 10
        own = {"source": game.sources.utility, "target": game.targets.utility}.get(part.role)
        assert list(part.utility) == ([] if own is None else list(own[part.edges]))
        assert len(part.budget) == (part.role == "attacker" or bool(part.attack_links))
        assert set(np.log2(part.size) % 1) == {0}


@pytest.mark.parametrize("services", [3, 4, 7, 20, 10_000])
def test_both_ends_of_a_link_list_its_edges_alike(services):
    game = generate("sparse", 500)
    parts = partition(game, services)
    assert len(parts) == min(services, node_count(game))
    on_link = {}
    for [part] in (party.sides for party in parts):
        for links, edges in ((part.links, part.edges), (part.attack_links, part.edges[part.attacked])):
            for peer, piece in zip(links, np.split(edges, np.cumsum(list(links.values()), dtype=int)), strict=False):
                on_link[part.name, peer] = list(piece)
    assert all(edges == on_link[other, one] for (one, other), edges in on_link.items())


def test_sums_do_not_depend_on_the_shape_of_the_tree():
    random = np.random.default_rng(0)
    terms = [Tally(bound=float(value)) for value in random.normal(size=200) * 10.0 ** random.integers(-12, 12, 200)]
    star = merge(terms[:1], [merge([term]) for term in terms[1:]])
    chain = merge(terms[-1:])
    for term in terms[-2::-1]:
        chain = merge([term], [chain])
    assert star[: len(Tally._fields)] == chain[: len(Tally._fields)]

import numpy as np
import pytest

from rot_net.model import active
from rot_net.model.generate import generate
from rot_net.model.split import split


@pytest.mark.parametrize("block", [1, 7, active.BLOCK])  # With 1, the nodes' keys are longer than 16 bits.
@pytest.mark.parametrize("share", [0.0, 0.3, 1.0])
def test_each_edge_in_play_is_listed_once_under_its_node(monkeypatch, block, share):
    monkeypatch.setattr(active, "BLOCK", block)
    data = split(generate("sparse", 8000))[1]
    edges = active.ActiveEdges(data, np.random.default_rng(0).random(len(data.node)) < share)
    assert sorted(edges.slot) == list(range(len(edges)))
    assert (edges.node[edges.slot] == np.repeat(edges.order, np.diff(edges.start))).all()
    assert (np.diff(edges.order // block) >= 0).all()

import subprocess
import sys

import numpy as np
import pytest

from rot_net.model import shortest_paths


@pytest.mark.parametrize("seed", range(10))
def test_small_search_gives_scipys_distances(seed, monkeypatch):
    random = np.random.default_rng(seed)
    tails, heads = np.nonzero(random.random((30, 30)) < 0.08)
    graph = tails, heads, random.random(len(tails)), 30, seed
    ours = shortest_paths.distances(*graph)
    monkeypatch.setattr(shortest_paths, "MOST_ARCS_IN_PYTHON", 0)
    assert ours.tolist() == shortest_paths.distances(*graph).tolist()


@pytest.mark.moderate
def test_small_run_does_not_import_scipy():
    command = [sys.executable, "-X", "importtime", "-m", "rot_net", "run", "paper", "--runtime", "virtual"]
    assert "scipy" not in subprocess.run(command, capture_output=True, text=True, check=True, timeout=600).stderr

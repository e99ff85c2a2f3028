import pytest

from rot_net.studies.soak import trial


@pytest.mark.parametrize("lying", [False, True])
@pytest.mark.parametrize(
    "seed",
    [*range(1, 9), *(pytest.param(seed, marks=pytest.mark.slow) for seed in (0, 467, 730, 781, 905, *range(9, 40)))],
)
def test_soak(seed, lying):
    assert trial(seed, lying).failure is None, f"replay with: rot-net soak --runs 1 --seed {seed}{' --liars' * lying}"


@pytest.mark.parametrize("kind", [{"cutting": True}, {"lying": True, "observed": False}], ids=str)
@pytest.mark.parametrize("seed", [1, 2, 3, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 16))])
def test_soak_with_links_that_stay_cut_and_with_no_observer(seed, kind):
    assert trial(seed, **kind).failure is None


@pytest.mark.parametrize("kind", [{}, {"lying": True}, {"observed": False}], ids=str)
@pytest.mark.parametrize("seed", [1, 2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 14))])
def test_soak_with_hubs_curves_and_minimums_on_edges(seed, kind):
    assert trial(seed, networks=True, **kind).failure is None

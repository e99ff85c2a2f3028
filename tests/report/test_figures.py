import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from xml.etree import ElementTree

import pandas as pd
import pytest
from matplotlib.figure import Figure

import rot_net
from tests.helpers import ROOT


def audits(method="mine", loss=0.0, seed=0, gaps=(1, 0.1)):
    run = {"method": method, "pacing": "lockstep", "loss": loss, "delay": 0.0, "jitter": 0.0, "seed": seed}
    return [run | {"rounds": at, "seconds": 0.0, "gap": gap} for at, gap in enumerate(gaps, 1)]


def runs(*methods):
    return [
        {"method": method, "loss": loss, "seed": seed, "seconds": 10 * loss + seed, "status": "solved"}
        for method in methods
        for loss in (0, 0.5)
        for seed in range(11)
    ]


def band(ax, x):
    heights = [y for at, y in ax.collections[0].get_paths()[0].vertices if at == x]
    return min(heights), max(heights)


def colours(figure):
    return {line.get_label(): line.get_color() for line in figure.axes[0].lines}


def test_line_is_the_median_and_the_band_spans_the_tenth_to_the_ninetieth_percentile():
    (ax,) = rot_net.plot(runs("mine")).axes
    assert ax.lines[0].get_xydata().tolist() == [[0, 5], [0.5, 10]]
    assert band(ax, 0.5) == (6, 14)


def test_run_that_has_ended_counts_with_its_last_gap():
    curves = [*audits(gaps=[1, 0.01]), *audits(seed=1, gaps=[1, 0.1, 0.001]), *audits(seed=2, gaps=[1, 1, 1])]
    (ax,) = rot_net.plot_convergence(curves).axes
    assert ax.lines[0].get_ydata() == pytest.approx([1, 0.1, 0.01])
    assert band(ax, 3) == pytest.approx((0.001 + 0.2 * 0.009, 0.01 + 0.8 * 0.99))


def test_each_condition_has_a_panel_and_may_be_drawn_on_given_axes():
    curves = [row for loss in (0, 0.3) for method in "ab" for row in audits(method, loss)]
    figure = Figure()
    axes = figure.subplots(1, 2)
    assert rot_net.plot_convergence(pd.DataFrame(curves), ax=axes) is figure
    assert [(ax.get_title(), len(ax.lines)) for ax in axes] == [("loss 0%", 2), ("loss 30%", 2)]
    with pytest.raises(rot_net.InputError, match="one for each panel"):
        rot_net.plot_convergence(curves, ax=axes[0])


def test_data_frame_with_empty_cells_gives_the_same_lines():
    rows = [row | {"step": 0.1 if row["method"] == "mine" else None} for row in runs("paper", "mine")]
    assert list(colours(rot_net.plot(pd.DataFrame(rows)))) == ["paper", "mine, step 0.1"]


def test_legend_counts_what_has_no_place_on_the_chart():
    lost = [row | {"seconds": None, "status": "failed"} for row in runs("lost")]
    assert "lost (22 of 22 unsolved, 22 with no value)" in colours(rot_net.plot(runs("mine") + lost))
    assert "mine (1 of 3 audits with no value)" in colours(rot_net.plot_convergence(audits(gaps=[1, None, 0])))


@pytest.mark.moderate
def test_method_keeps_its_colour_in_another_process_that_loads_matplotlib_only_to_draw():
    together = colours(rot_net.plot(runs("splitting", "paper", "other", "mine")))
    assert len(set(together.values())) == 4
    code = f"""
import sys, rot_net.experiments, rot_net.report.sweep_report
assert "matplotlib" not in sys.modules
figure = rot_net.plot_convergence({audits()})
assert figure._repr_png_().startswith(b"\\x89PNG") and "matplotlib.pyplot" not in sys.modules
print(figure.axes[0].lines[0].get_color())
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout.strip() == together["mine"], done.stderr


@pytest.mark.moderate
def test_files_are_written_and_names_stay_text(tmp_path):
    names = ["<a> & b", r"$\nonsense$", "_private"]
    rot_net.plot(runs(*names), tmp_path / "chart.svg")
    texts = set(ElementTree.parse(tmp_path / "chart.svg").getroot().itertext())
    assert {*names, "loss", "simulated seconds"} <= texts
    for name, opening in (("chart.png", b"\x89PNG"), ("chart.PDF", b"%PDF")):
        rot_net.plot(runs(*names), tmp_path / name, log=True)
        assert (tmp_path / name).read_bytes().startswith(opening)
    assert b"/Type3" not in (tmp_path / "chart.PDF").read_bytes()


@pytest.mark.moderate
def test_rows_folder_and_data_frame_give_the_same_convergence(tmp_path):
    with ThreadPoolExecutor(1) as executor:
        options = {"loss": 0.2, "delay": "5ms", "seeds": 2, "max_rounds": 30, "executor": executor}
        rows = rot_net.sweep("paper", out=tmp_path, **options)
    frame = pd.read_csv(tmp_path / "curves.csv")
    first, *others = (
        rot_net.plot_convergence(study, x="payload_bytes").axes[0].lines[0].get_xydata()
        for study in (rows[:], tmp_path, tmp_path / "curves.csv", frame)
    )
    assert len(first) > 2
    assert all(other == pytest.approx(first) for other in others)
    with pytest.raises(rot_net.InputError, match="only how each run ended"):
        rot_net.plot_convergence(pd.DataFrame(rows))


def test_curves_of_an_earlier_release_are_drawn():
    study = ROOT / "tests/stored/format-3/sweep"
    assert [ax.lines[0].get_xdata()[-1] for ax in rot_net.plot_convergence(study).axes] == [32, 32]
    with pytest.raises(rot_net.InputError, match="run the sweep again"):
        rot_net.plot_convergence(study, x="payload_bytes")


@pytest.mark.parametrize(
    ("name", "given", "options", "said"),
    [
        ("plot", runs("a"), {"y": "second"}, 'Did you mean "seconds"'),
        ("plot", runs("a"), {"y": "method"}, "holds text"),
        ("plot", runs("a"), {"path": "chart.doc"}, "must end in"),
        ("plot", runs("a"), {"ax": "left"}, "expected matplotlib's Axes"),
        ("plot", [], {}, "no rows"),
        ("plot", 3, {}, "expected a sweep's rows"),
        ("plot_convergence", "nowhere", {}, "no such file"),
        ("plot_convergence", [], {}, "no audit"),
        ("plot_convergence", audits(), {"x": "round"}, 'Did you mean "rounds"'),
        ("plot_convergence", audits(), {"x": "seconds"}, "Give the sweep a delay"),
    ],
)
def test_bad_plot_is_refused(name, given, options, said):
    with pytest.raises(rot_net.InputError, match=said):
        getattr(rot_net, name)(given, **options)


def test_run_that_had_no_audit_is_counted_in_the_legend():
    run = {"method": "mine", "loss": 0.3, "status": "not_converged"}
    curve = [{"rounds": 8, "seconds": 1.0, "gap": 0.1}]
    figure = rot_net.plot_convergence([run | {"seed": 0, "curve": curve}, run | {"seed": 1, "curve": []}])
    assert "1 of 2 runs with no value" in figure.axes[0].get_legend_handles_labels()[1][0]

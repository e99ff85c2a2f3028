import re
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

import rot_net
from tests.helpers import cli, http, near

pytestmark = pytest.mark.browser
expect.set_options(timeout=120_000)


@pytest.fixture
def page():
    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not chromium:
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        page, errors = playwright.chromium.launch(executable_path=chromium).new_page(), []
        page.on("pageerror", errors.append)
        yield page
    assert errors == []


def test_cut_link_stalls_the_run_and_healing_it_finishes(page, watch):
    url, _ = watch("paper", "--delay", "400ms", "--loss", "10%", "--patience", "300s")
    page.goto(url)
    page.select_option("#link", label="s1 ↔ t2")
    page.get_by_role("button", name="Cut").click()
    expect(page.locator("#network .picture .edge.cut")).to_have_count(1)
    page.select_option("#link", label="all links")
    page.fill("#delay", "5")
    page.get_by_role("button", name="Set").click()
    expect(page.locator("#status")).to_have_text("stalled")
    rounds = page.inner_text("#rounds")
    for _ in range(5):
        page.wait_for_event("response")
    assert (page.inner_text("#rounds"), page.inner_text("#status")) == (rounds, "stalled")
    expect(page.locator("#faults")).to_contain_text("cut on s1 ↔ t2; delay 5 ms, loss 10% on all other links")
    expect(page.locator("#waiting")).to_contain_text(re.compile("Waiting for an answer on (s1 . t2|t2 . s1)"))
    page.get_by_role("button", name="Heal").click()
    expect(page.locator("#status")).to_have_text("solved")
    expect(page.locator("#value")).to_have_text("199.9615")
    expect(page.locator("#gaps .note")).to_contain_text("partition s1 ↔ t2")
    expect(page.locator("#prices")).to_have_count(1)
    page.select_option("#link", label="s1 ↔ t2")
    page.get_by_role("button", name="Cut").click()
    page.get_by_role("button", name="Run again").click()
    expect(page.locator("#prices")).to_have_count(0)


def test_report_draws_hubs_between_sources_and_targets(page, tmp_path):
    assert cli("solve", "depots", "--out", tmp_path).returncode == 0
    page.goto((tmp_path / "report.html").as_uri())
    places = [
        page.locator(f"#network .picture .node.{role}").first.bounding_box()["x"]
        for role in ("source", "hub", "target")
    ]
    assert places[0] < places[1] < places[2]
    expect(page.locator("#problem")).to_contain_text("depots, 20")


@pytest.mark.parametrize("services", [3, 5])
def test_report_shows_awkward_names_as_text_with_no_network(page, tmp_path, services):
    sources, targets = (
        ["</script><script>alert(1)</script>", "<b>$data</b>"],
        ["<img src=x onerror=alert(1)>", "=東京&\"'"],
    )
    problem = rot_net.Problem(
        [[1, 2], [2, 1]], supply=3, demand=2, attack_budget=[1, 0], sources=sources, targets=targets
    )
    problem.save(tmp_path / "t.toml")
    faults = ["--loss", "30%", "--delay", "5ms", "--trace", tmp_path / "trace.jsonl", "--services", services]
    assert cli("run", tmp_path / "t.toml", "--runtime", "virtual", *faults, "--out", tmp_path).returncode == 0
    first = (tmp_path / "report.html").read_bytes()
    (tmp_path / "report.html").unlink()
    assert cli("report", tmp_path).returncode == 0
    assert (tmp_path / "report.html").read_bytes() == first

    requests, dialogs = [], []
    page.context.set_offline(True)
    page.on("request", lambda request: requests.append(request.url))
    page.on("dialog", lambda dialog: (dialogs.append(dialog.message), dialog.dismiss()))
    page.set_viewport_size({"width": 380, "height": 800})
    page.goto((tmp_path / "report.html").as_uri())
    expect(page.locator("#summary p").first).to_contain_text("if nobody attacks")
    expect(page.locator("#sequence .lost").first).to_be_attached()
    assert set(sources + targets) <= set(page.locator("#plan td").all_text_contents())
    assert f"{sources[0]} → {targets[0]}" in page.text_content("#attack")
    assert page.evaluate("document.documentElement.scrollWidth") <= 380
    assert ([url for url in requests if not url.startswith("data:")], dialogs) == ([page.url], [])


def test_sweep_report_plots_time_against_loss_and_delay(page, tmp_path):
    assert (
        cli("sweep", "cannery", "--loss", "0,20%", "--delay", "1ms,5ms,9ms", "--seeds", 2, "--out", tmp_path).returncode
        == 0
    )
    page.goto((tmp_path / "report.html").as_uri())
    expect(page.locator("#seconds-against-loss .legend span")).to_have_count(3)
    expect(page.locator("#seconds-against-delay .legend span")).to_have_count(2)
    expect(page.locator("h2").first).to_contain_text("against loss")
    expect(page.locator("#convergence .plot")).to_have_count(6)
    page.select_option("#convergence select", "payload, bytes")
    expect(page.locator("#convergence .xtitle").first).to_have_text("payload, bytes")
    page.set_viewport_size({"width": 380, "height": 800})
    page.wait_for_function("() => document.documentElement.scrollWidth <= 380")
    with page.expect_download() as saved:
        page.click("#seconds-against-loss .save")
    assert saved.value.path().read_text().startswith("<svg")


def test_lie_started_from_the_page_is_shown_with_its_evidence(page, watch):
    page.goto(watch("paper", "--delay", "400ms", "--patience", "300s", "--runtime", "local")[0])
    page.select_option("#liar", "t3")
    page.select_option("#how", "false-verdict")
    page.get_by_role("button", name="Lie").click()
    expect(page.locator("#answer")).to_have_text("t3 is lying.")
    page.fill("#delay", "2")
    page.get_by_role("button", name="Set").click()
    expect(page.locator("#status")).to_have_text("disputed")
    expect(page.locator("#network .picture .node.accused")).to_have_count(1)
    expect(page.locator("#evidence td").first).to_have_text("t3")


@pytest.mark.parametrize(
    ("command", "chart", "traces"),
    [
        ("sweep paper --method splitting,paper --delay 5ms --seeds 1 --max-rounds 99", "convergence", 6),
        ("sweep private --privacy 1,10 --sensitivity 2 --seeds 2", "neighbour_error", 6),
        ("assess paper --report-noise t2=2 --detection 0.5", "frontier", 3),
    ],
)
def test_study_draws_its_chart(page, tmp_path, command, chart, traces):
    """A sweep's line has three traces: its median, and the two edges of its band."""
    assert cli(*command.split(), "--out", tmp_path).returncode == 0
    page.goto((tmp_path / "report.html").as_uri())
    expect(page.locator(f"#{chart} .scatterlayer .trace")).to_have_count(traces)


def drawn_optima(page):
    traces = page.evaluate("document.querySelector('#closing .plot').data")
    return [value for trace in traces if trace["name"] == "optimum" for value in trace["y"][::3]]


def test_page_changes_a_bound_and_the_value_follows(page, watch):
    url, _ = watch("cannery", "--runtime", "local")
    page.goto(url)
    expect(page.locator("#value")).to_have_text("153.675")
    page.select_option("#node", "Topeka")
    expect(page.locator("#max")).to_have_value("275")
    page.fill("#min", "300")
    page.fill("#max", "300")
    page.get_by_role("button", name="Change bounds").click()
    expect(page.locator("#phases tbody tr").last).to_contain_text(re.compile("solved.*Topeka: min 300, max 300"))
    assert drawn_optima(page) == [near(153.675), near(153.675 + 25 * 0.126)]


def test_report_draws_the_optimum_of_each_phase(page, tmp_path):
    assert cli("run", "changing", "--runtime", "virtual", "--out", tmp_path).returncode == 0
    page.goto((tmp_path / "report.html").as_uri())
    expect(page.locator("#phases tbody tr")).to_have_count(3)
    assert drawn_optima(page) == [near(189.313945), near(278.026384), near(192.926798)]


SCREENS = [{"width": 1200, "height": 640}, {"width": 380, "height": 700}]


def top_of(page, selector):
    return page.locator(selector).bounding_box()["y"]


def test_live_page_has_status_value_and_network_in_its_first_screen(page, watch):
    page.goto(watch("paper", "--runtime", "local")[0])
    expect(page.locator("#status")).to_have_text("solved")
    for screen in SCREENS:
        page.set_viewport_size(screen)
        page.wait_for_function("() => document.documentElement.scrollWidth <= innerWidth")
        assert top_of(page, "#network") < top_of(page, "#controls") < top_of(page, "#summary")
        for selector in ("#status", "#value", "#network svg.drawing"):
            expect(page.locator(selector)).to_be_in_viewport(ratio=1)


def test_report_leads_with_status_and_plan(page, tmp_path):
    assert cli("solve", "paper", "--out", tmp_path).returncode == 0
    for screen in SCREENS:
        page.set_viewport_size(screen)
        page.goto((tmp_path / "report.html").as_uri())
        assert top_of(page, "#status") < top_of(page, "#plan") < top_of(page, "#summary")
        for selector in ("#status", "#value", "#plan table"):
            expect(page.locator(selector)).to_be_in_viewport(ratio=1)


def expect_fields(page, delay, loss):
    expect(page.locator("#delay")).to_have_value(delay)
    expect(page.locator("#loss")).to_have_value(loss)


def test_fields_show_the_faults_in_force_and_keep_what_is_typed(page, watch):
    url, token = watch("paper", "--runtime", "local", "--delay", "40ms", "--loss", "20%")

    def order(route, body):
        assert http(f"{url}api/{route}", body, {"Authorization": f"Bearer {token}"})[0] == 200

    page.goto(url)
    expect_fields(page, "40ms", "20%")
    order("links", {"from": "s1", "to": "t2", "loss": "7%"})
    expect_fields(page, "40ms", "")
    expect(page.locator("#loss")).to_have_attribute("placeholder", "varies")
    page.select_option("#link", label="s1 ↔ t1")
    expect_fields(page, "40ms", "20%")
    page.select_option("#link", label="s1 ↔ t2")
    expect_fields(page, "40ms", "")

    page.select_option("#link", label="all links")
    page.fill("#delay", "3")
    page.fill("#max", "4.5")
    order("links", {"delay": "1ms", "loss": "2%"})
    expect(page.locator("#status")).to_have_text("solved")
    order("bounds", {"node": "s1", "min": 1})
    expect(page.locator("#min")).to_have_value("1")
    expect(page.locator("#max")).to_have_value("4.5")
    expect_fields(page, "3", "2%")
    page.get_by_role("button", name="Set").click()
    expect_fields(page, "3ms", "2%")

    page.fill("#loss", "200")
    page.press("#loss", "Enter")
    expect(page.locator("#answer")).to_contain_text("outside 0–100%")
    expect_fields(page, "3ms", "200")
    page.press("#loss", "Escape")
    expect_fields(page, "3ms", "2%")
    order("links", {"gilbert_elliott": {"p": "1%", "r": "50%"}})
    expect(page.locator("#loss")).to_have_attribute("placeholder", "in bursts")


OWNED = """
sources = [
  { name = "mill", supply = 5, owner = "<b>Acme</b>" },
  { name = "<img src=x>", supply = 4, owner = "<b>Acme</b>" },
  { name = "farm", supply = 3 },
]
targets = [
  { name = "shop", max = 3, owner = "<b>Acme</b>" },
  { name = "east", max = 4, owner = "Stores", attack_budget = 1 },
  { name = "west", max = 3, owner = "Stores" },
]
edges = [
  { source = "mill", target = "shop", target_utility = 9 },
  { source = "<img src=x>", target = "east", target_utility = 8 },
  { source = "farm", target = "west", target_utility = 7 },
]
"""


def test_fields_follow_the_scenarios_events(page, watch, tmp_path):
    """The first delay is so long that the run is still going when the event comes."""
    event = '[[network.events]]\nat = "2s"\naction = "change"\ndelay = "1.5s"\nloss = "0.5%"\n'
    (tmp_path / "t.toml").write_text(f'{OWNED}[network]\ndelay = "1s"\n{event}')
    page.goto(watch(tmp_path / "t.toml", "--runtime", "local", "--patience", "300s")[0])
    expect_fields(page, "1500ms", "0.5%")


def names_in_boxes(page):
    """Found from where things are drawn: for each box, the texts that lie wholly inside it."""
    return page.evaluate(
        """() => [...document.querySelectorAll("#network .picture rect")].map((box) => {
          const outer = box.getBBox();
          const isInside = ({ x, y, width, height }) =>
            x >= outer.x && y >= outer.y && x + width <= outer.x + outer.width && y + height <= outer.y + outer.height;
          const texts = [...document.querySelectorAll("#network .picture text")];
          return texts.filter((text) => isInside(text.getBBox())).map((text) => text.textContent);
        })"""
    )


def test_partys_nodes_are_drawn_in_its_box_with_their_own_flows(page, watch, tmp_path):
    (tmp_path / "t.toml").write_text(OWNED)
    page.goto(watch(tmp_path / "t.toml", "--runtime", "local")[0])
    expect(page.locator("#status")).to_have_text("solved")
    assert sorted(names_in_boxes(page)) == [["<b>Acme</b>", "mill", "<img src=x>", "shop"], ["Stores", "east", "west"]]
    assert page.locator("#network g:has(> .node.attacked) > title").all_text_contents() == ["east"]
    flows = page.locator("#network .picture .edge.flow title").all_text_contents()
    assert sorted(flows) == ["<img src=x> – east: 4, 0% loss", "farm – west: 3, 0% loss", "mill – shop: 3"]
    # Acme receives from no other party, so it stands with the sources, out of the way of farm's flow.
    graph = page.evaluate("latest.graph")
    assert {node["name"]: node["stage"] for node in graph["nodes"]} == {"<b>Acme</b>": 0, "farm": 0, "Stores": 1}


@pytest.mark.parametrize(
    ("case", "boxes"),
    [
        ("food-bank", [["farms", "farm0", "farm1", "farm2"]]),
        ("community", [[f"home{number}", "24 nodes"] for number in range(4)]),
    ],
)
def test_report_draws_a_box_for_each_party_of_several_nodes(page, tmp_path, case, boxes):
    assert cli("run", case, "--runtime", "virtual", "--out", tmp_path).returncode == 0
    for screen in SCREENS:
        page.set_viewport_size(screen)
        page.goto((tmp_path / "report.html").as_uri())
        assert sorted(names_in_boxes(page)) == boxes

import json

import pytest

import rot_net
from tests.helpers import http, near, wait_until


@pytest.mark.moderate
def test_api_changes_real_links_and_runs_again(watch):
    url, token = watch("cannery", "--runtime", "local")
    trusted = {"Authorization": f"Bearer {token}"}

    def finished(run):
        state = json.loads(http(f"{url}api/state")[1])
        return state["run"] == run and state["status"] == "solved" and json.loads(http(f"{url}api/result")[1])

    assert wait_until(lambda: finished(1), "the first run")["messages"]["dropped"] == 0
    assert http(f"{url}api/links", {"from": "Seattle", "to": "Topeka", "loss": "50%"}, trusted) == (200, b'{"links":1}')
    status, answer = http(f"{url}api/lie", {"node": "Topeka", "how": "false-verdict"}, trusted)
    assert (status, b"The run is over" in answer) == (409, True)
    assert http(f"{url}api/again", {}, trusted)[0] == 200
    second = wait_until(lambda: finished(2), "the second run")
    assert second["value"] == near(153.675)
    assert [(link["from"], link["to"]) for link in second["links"] if link["dropped"]] == [("Seattle", "Topeka")]
    assert {link["faults"]["loss"] for link in json.loads(http(f"{url}api/links")[1])} == {0, 0.5}
    assert http(f"{url}plan.csv")[1].startswith(b"source,target,amount\n")


@pytest.mark.moderate
def test_only_the_token_can_change_anything(watch):
    url, token = watch("cannery", "--runtime", "local")
    assert url.startswith("http://127.0.0.1:")
    for headers in ({}, {"Authorization": "Bearer wrong"}):
        assert [http(f"{url}api/{route}", {"cut": True}, headers)[0] for route in ("links", "again")] == [403, 403]
    status, page = http(url, headers={"Host": "rebound.example"})
    assert (status, token.encode() in page) == (403, False)
    for body, said in [
        (b"{", "not JSON"),
        ({"loss": "200%"}, "outside 0–100%"),
        ({"from": "Seatle", "cut": True}, 'Did you mean "Seattle"'),
        ({"between": ["Chicago", "Topeka"], "cut": True}, "no link joins"),
        ({}, "nothing to set"),
    ]:
        status, answer = http(f"{url}api/links", body, {"Authorization": f"Bearer {token}"})
        assert (status, said in json.loads(answer)["error"]) == (400, True)


@pytest.mark.moderate
def test_api_changes_a_nodes_bounds_after_the_run_has_ended(watch, tmp_path):
    url, token = watch("cannery", "--runtime", "local")
    trusted = {"Authorization": f"Bearer {token}"}

    def ended(version):
        status, answer = http(f"{url}api/result")
        return status == 200 and json.loads(answer)["version"] == version and json.loads(answer)

    def after(change):
        status, answer = http(f"{url}api/bounds", change, trusted)
        assert status == 200, answer
        return wait_until(lambda: ended(json.loads(answer)["version"]), "the new version")

    wait_until(lambda: ended(1), "the first version")
    assert after({"node": "Seattle", "max": 0})["status"] == "infeasible"
    after({"node": "Seattle", "max": None})
    result = after({"node": "Topeka", "min": 375, "max": 375})
    assert (result["status"], result["value"]) == ("solved", near(153.675 + 100 * 0.126))
    assert [phase["status"] for phase in result["phases"]] == ["solved", "infeasible", "solved", "solved"]
    assert {"node": "Seattle", "min": 0, "max": None} in json.loads(http(f"{url}api/bounds")[1])
    (tmp_path / "result.json").write_text(json.dumps(result))
    found = rot_net.verify("cannery", tmp_path)
    assert (found.ok, "Seattle and Topeka were changed" in found.notes[0]) == (True, True)

    assert http(f"{url}api/bounds", {"node": "Seattle", "max": 1})[0] == 403
    for body, said in [
        ({"node": "Seatle", "max": 1}, 'Did you mean "Seattle"'),
        ({"node": "Seattle"}, "nothing to set"),
        ({"node": "Seattle", "max": "3"}, "must be a number"),
        ({"node": "Seattle", "min": -1}, "from 0"),
        ({"node": "Topeka", "max": 1}, "is above its max"),
    ]:
        status, answer = http(f"{url}api/bounds", body, trusted)
        assert (status, said in json.loads(answer)["error"]) == (400, True)
    assert http(f"{url}api/again", {}, trusted)[0] == 200
    assert wait_until(lambda: ended(1), "the second run")["value"] == near(153.675)

import pytest

from tests.browser import HOSTILE_NAMES, chromium, tab  # noqa: F401
from tests.orchestrator.live.driven import Driven
from tests.scenarios import scenario

# ruff: noqa: F811
pytestmark = pytest.mark.browser


def test_the_page_follows_a_run_until_its_orchestrator_goes(tab):
    agents = [{"id": name, "size": 1} for name in HOSTILE_NAMES]
    with Driven(scenario([1] * len(agents), agents=agents, name=HOSTILE_NAMES[0])) as run:
        run.step(3)
        tab.open(run.url)
        assert tab.series("error")["bound"] == [row.error_bound for row in run.rows]
        assert tab.page.locator("h1").text_content() == HOSTILE_NAMES[0]
        for chart in ("graph", "decisions", "time"):
            assert set(HOSTILE_NAMES[1:]) <= set(tab.texts(chart))
        assert "<svg" in tab.save_svg("graph").path().read_text()

        run.step()
        run.stand(awaited=frozenset({0}), notes=(HOSTILE_NAMES[4],))
        tab.page.locator("#headline.waiting").wait_for()
        lines = tab.page.locator("#alerts p").all_text_contents()
        assert lines == [f"waiting for agent: {HOSTILE_NAMES[0]}", HOSTILE_NAMES[4]]
        tab.chart("graph").get_by_text("awaited").wait_for()
        tab.chart("error").locator(".trace").first.locator(".point").nth(3).wait_for()
        assert tab.page.locator("main").locator("img, a, b").count() == 0
        assert tab.errors == []

    tab.page.get_by_text("The orchestrator has gone").wait_for()
    assert tab.series("error")["error"] == [row.error for row in run.rows]
    tab.page.close()
    # Chromium logs each refused request by itself.
    tab.errors = [error for error in tab.errors if "net::ERR_CONNECTION" not in error]


def test_two_hundred_agents_fit_a_narrow_window(tab):
    with Driven(scenario([1] * 200, "grid", agents={"count": 200, "size": 1})) as run:
        run.step(2)
        run.stand(connected=run.everyone - {7})
        tab.page.set_viewport_size({"width": 390, "height": 800})
        tab.open(run.url)
        assert len(tab.series("graph")["agents"]) == 200
        assert tab.texts("graph", ".annotation-text") == [run.scenario.ids[7]]
        assert tab.series("vector")["scenario"] == run.ledger.u.tolist()
        assert tab.page.evaluate("document.documentElement.scrollWidth") == 390
        tab.page.close()

from xml.etree import ElementTree

import pytest
from plotly.graph_objects import Figure, Scatter

import dli
from dli.charts import TEMPLATE, PageSection, PageTable, write_page
from dli.charts.report import report_sections, report_title
from dli.errors import InputError
from tests.browser import HOSTILE_NAMES, chromium, tab  # noqa: F401
from tests.scenarios import scenario

# ruff: noqa: F811


def test_a_page_replaces_only_a_page(tmp_path):
    path = tmp_path / "new" / "page.html"
    write_page(path, "first", [])
    write_page(path, "second", [])
    assert "<title>second</title>" in path.read_text()
    path.write_text("<html>mine</html>")
    with pytest.raises(InputError, match="not a page that dli wrote"):
        write_page(path, "third", [])
    assert path.read_text() == "<html>mine</html>"
    with pytest.raises(InputError, match="cannot be written"):
        write_page(path / "below.html", "fourth", [])


@pytest.mark.browser
def test_a_report_draws_its_data_keeps_names_as_text_and_saves_svg(tmp_path, tab):
    agents = [{"id": name, "size": 1} for name in HOSTILE_NAMES]
    hostile = scenario([1] * len(agents), agents=agents, name=HOSTILE_NAMES[0], network__delay=0.01)
    run = dli.simulate(hostile, out=tmp_path / "run")
    (run.folder / "voltages.csv").write_text(
        "bus,before,after,v_min,v_max\n<i>1</i>,1.08,1.04,0.95,1.05\n'=2,1.01,1.0,0.95,1.05\n"
    )
    own = Figure(Scatter(y=[3, 1, 2], name="own"), {"template": TEMPLATE, "title": "Own"})
    table = PageTable(HOSTILE_NAMES[:2], [HOSTILE_NAMES[2:4]])
    sections = [*report_sections([run]), PageSection("More", HOSTILE_NAMES, [table], {"own": own})]
    write_page(tmp_path / "report.html", report_title([run]), sections)
    tab.open((tmp_path / "report.html").as_uri())

    assert tab.series("error")["error"][1:] == run.steps["error"][1:].tolist()
    assert tab.series("voltages")["after"] == [1.04, 1.0]
    assert tab.series("own") == {"own": [3, 1, 2]}
    assert tab.chart("error").locator(".scatterlayer path.js-line[d]").count() == 2
    assert tab.chart("graph").locator(".trace").last.locator(".point").count() == len(agents)

    assert tab.page.locator("h1").text_content() == HOSTILE_NAMES[0]
    assert tab.page.locator("img, a, b, i").count() == 0
    assert tab.texts("voltages", ".xtick") == ["<i>1</i>", "=2"]
    for chart in ("graph", "decisions", "time"):
        assert set(HOSTILE_NAMES[1:]) <= set(tab.texts(chart))

    download = tab.save_svg("decisions")
    picture = ElementTree.parse(download.path()).getroot()
    assert download.suggested_filename == "decisions.svg"
    assert set(HOSTILE_NAMES[1:]) <= set(picture.itertext())
    assert len(picture.findall(".//{*}path[@class='js-line']")) >= len(agents)

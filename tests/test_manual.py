"""The README's and the manual's commands and code do what the pages say."""

import inspect
import re
import runpy

import numpy as np
import pytest

import agent_service
import dli
from dli_cli.main import COMMANDS
from tests.manual import ROOT, blocks, follow, shell
from tests.processes import EXAMPLES, free_address

MANUAL = sorted((ROOT / "docs").glob("*.md"))
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *MANUAL]
# The README's commands that set up a machine, and what runs each.
RUN_ELSEWHERE = {
    "make demo": ".ci/run",
    "make test": ".ci/run",
    "pip install '.[cvxpy]'": "tests/test_install.py",
    "docker compose up": "tests/dli_cli/deploy/test_containers.py",
}


def test_the_readme(tmp_path):
    def without_set_up(text):
        lines = text.splitlines(keepends=True)
        return "".join(line for line in lines if line.split("#")[0].strip() not in RUN_ELSEWHERE)

    printed = follow("README.md", tmp_path, without_set_up)
    [shown] = [text for language, _, text in blocks("README.md") if language == "text"]
    for line in shown.splitlines():
        assert line in printed


def test_the_tutorial_up_to_its_containers(tmp_path):
    printed = follow("docs/tutorial.md", tmp_path, lambda text: "" if "docker" in text else text)
    assert len((tmp_path / "street.py").read_text().splitlines()) <= 15
    assert printed.startswith("street: convergence is certified")
    assert printed.count("converged") >= 3
    simulated, real = (dli.load_run(tmp_path / name) for name in ("simulated", "real"))
    assert simulated.replicas.tobytes() == real.replicas.tobytes()
    assert np.subtract([3, 2, 3, 1], real.u) == pytest.approx(0.75)
    assert real.prices == pytest.approx([1.5])
    assert (real.steps["error"] <= real.steps["error_bound"]).all()


def test_the_page_on_controllers(tmp_path):
    address = free_address()
    printed = follow(
        "docs/controllers.md", tmp_path, lambda t: t.replace("127.0.0.1:7000", address)
    )
    assert "the pump reads [2. 2.]" in printed
    assert "plant: completed after 3 steps" in printed


def test_the_page_on_plants(tmp_path):
    assert follow("docs/plants.md", tmp_path).endswith("[2.]\n")


def test_the_page_on_the_asynchronous_mode(tmp_path):
    assert "identical: all 1,600 steps" in follow("docs/asynchronous.md", tmp_path)
    # Late in the partition, each heater has fallen back to its share.
    assert dli.load_run(tmp_path / "heaters").trajectory[150].tolist() == [1.5, 1.5, 1.5, 1]


def test_the_reference_pages(tmp_path):
    assert "three-sites: converged" in follow("docs/scenario.md", tmp_path)
    assert follow("docs/coupled.md", tmp_path) == ("converged [4. 2. 1.] [-8.]\nconverged 4.0\n")
    assert follow("docs/python.md", tmp_path).startswith("completed")


@pytest.mark.parametrize("example", sorted(path.stem for path in EXAMPLES.glob("*.yaml")))
def test_every_example_runs_as_init_writes_it(tmp_path, example):
    shell(f"dli init {example}", tmp_path)
    scenario = dli.load(tmp_path / f"{example}.yaml")
    if scenario.plant and scenario.plant.is_outside:
        with pytest.raises(dli.InputError, match="only a run on a network"):
            dli.simulate(scenario)
        return
    if scenario.spec.control.steps == "forever":
        scenario = dli.load(scenario.path, {"control.steps": 300})
    run = dli.simulate(scenario)
    assert run.status in ("completed", "converged")
    assert (run.steps["error"] <= run.steps["error_bound"]).all()


def anchors(page):
    text = re.sub(r"^```.*?^```", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)
    headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        assert not anchor or anchor in anchors(path), f"{target}#{anchor}"


def test_the_public_names_are_listed():
    interface = (ROOT / "docs/interface.md").read_text()
    commands = [f"dli {name}" for name in COMMANDS]
    for name in (*dli.__all__, *agent_service.__all__, *commands):
        assert re.search(rf"[`.]{name}\b", interface), name


def test_the_index_and_the_navigation_list_every_page():
    pages = {page.name for page in MANUAL}
    index = re.findall(r"\]\((\w+\.md)", (ROOT / "docs/index.md").read_text())
    navigation = re.findall(r"\w+\.md", (ROOT / "mkdocs.yml").read_text())
    assert {"index.md", *index} == set(navigation) == pages


def test_the_python_reference_is_current_and_has_every_public_name():
    published = (ROOT / "docs/api.md").read_text()
    page = runpy.run_path(str(ROOT / "docs/generate_api.py"))["page"]
    assert page() == published, "run `make generate`"
    for module in (dli, agent_service):
        for name in set(module.__all__) - {"charts", "devices", "sets"}:
            assert f"### {module.__name__}.{name}\n" in published


def test_every_public_function_class_and_method_has_a_docstring():
    modules = (dli, dli.sets, agent_service)
    public = [getattr(module, name) for module in modules for name in module.__all__]
    members = [
        member
        for owner in filter(inspect.isclass, public)
        for name, member in inspect.getmembers(owner, inspect.isfunction)
        if not name.startswith("_")
    ]
    assert [each.__qualname__ for each in (*public, *members) if not inspect.getdoc(each)] == []

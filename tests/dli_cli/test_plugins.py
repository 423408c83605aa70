"""Another package adds a command and a section of the report, as the grid does."""

import os

import pytest

import dli
from tests.processes import EXAMPLES

_CODE = """
from dli.charts import PageSection

def greet(name: str):
    print("hello", name)

def sections(runs):
    yield PageSection("Footnote", appendix=True)
    yield PageSection("Headline", f"{len(runs)} run")
"""
_ENTRY_POINTS = """
[dli.commands]
greet = extra:greet
broken = extra:absent
[dli.reports]
extra = extra:sections
"""


@pytest.fixture
def extended(tmp_path, spawn):
    (info := tmp_path / "site/extra-1.dist-info").mkdir(parents=True)
    (info / "METADATA").write_text("Name: extra\nVersion: 1\n")
    (info / "entry_points.txt").write_text(_ENTRY_POINTS)
    (info.parent / "extra.py").write_text(_CODE)
    return lambda *words: spawn(*words, env=os.environ | {"PYTHONPATH": str(info.parent)})


def test_an_added_command_runs_and_a_broken_one_harms_no_other(extended):
    assert extended("greet", "you").wait().stdout == "hello you\n"
    assert "the plug-in 'broken' (extra:absent)" in extended("broken").wait(2).stderr
    listed = extended("--help").wait()
    assert all(word in listed.stdout for word in ("greet", "simulate", "Real feeders"))
    assert "warning: the plug-in 'broken'" in listed.stderr


def test_added_sections_stand_before_the_results_or_after_them(extended, tmp_path):
    dli.simulate(dli.load(EXAMPLES / "first.yaml"), out=tmp_path / "run")
    extended("report", "run", "--out=page.html").wait()
    page = (tmp_path / "page.html").read_text()
    places = [page.index(f">{title}</h2>") for title in ("Headline", "Result", "Footnote")]
    assert places == sorted(places)

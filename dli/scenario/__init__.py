"""Scenarios: the file format, and the checked form that everything else works from."""

from dli.scenario.loading import load
from dli.scenario.model import Scenario

__all__ = ["Scenario", "load"]

"""Loads what the services load, so that an image holds the bytecode of those modules alone.

A container's file system is read-only, so it would otherwise compile them at every start.
"""

from importlib import import_module

from dli_cli.main import build_app

_LOADED = (
    "agent_service.metrics",
    "agent_service.sidecar",
    "cryptography.x509",
    "dli.problems.sharing",
    "dli.simulator",
    "dli_cli.launch.agent_process",
    "dli_cli.launch.orchestrator_process",
    "networkx",
    "orchestrator.live.view",
    "plant_service.service",
    "plotly.io.json",
    "rich.progress",
    "scipy.optimize",
    "scipy.sparse.csgraph",
)

if __name__ == "__main__":
    build_app()
    for name in _LOADED:
        import_module(name)

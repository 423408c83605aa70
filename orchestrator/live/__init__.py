"""The live page, and the state that `dli status` prints."""

from orchestrator.live.server import Live

__all__ = ["Live"]

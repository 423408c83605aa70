"""The orchestrator: membership, the barrier, the run's record, its metrics and the live page."""

"""The orchestrator under a barrier: attempts, releases and commits."""

"""The parts of operator splitting: shared limits, each agent's own problem, and acceleration."""

"""Steps that all agents take together."""

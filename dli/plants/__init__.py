"""A plant: what the agents' decisions do, and what each agent measures."""

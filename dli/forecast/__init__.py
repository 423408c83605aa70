"""Time and bytes: what a run will cost on its network, and what it has used."""

"""What a process of a run needs from its host: addresses, names, clocks, memory and disk."""

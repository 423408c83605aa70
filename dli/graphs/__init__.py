"""Communication graph, who owns which block, and what follows from that: spectra and placements."""

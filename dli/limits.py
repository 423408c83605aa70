"""Every size that dli refuses to go past, with its reason."""

# The certificate takes one dense eigendecomposition of the N by N Laplacian.
AGENTS = 10_000
# The complete graph on 2,000 agents has just under this many.
EDGES = 2_000_000
# One replica must fit in a frame.
DIMENSION = 30_000_000
# A frame's header gives its length in four varint bytes.
FRAME_BYTES = 2**28 - 1
# Round numbers travel as 32 bits.
ROUNDS = 2**31 - 1
# Ids appear in metric labels, certificates and file names.
ID_CHARACTERS = 64

"""Every size that dli refuses to go past, with its reason."""

# Each agent holds a replica of at least N values, and the plan searches the graph from each.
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
# A text file is held in memory several times over while it is decoded and split.
TEXT_BYTES = 2**28
# YAML takes a few seconds for each million values; large arrays belong in files of their own.
YAML_BYTES = 2**24
# Counted with aliases expanded, since a few hundred bytes of aliases can stand for billions.
YAML_VALUES = 2_000_000
# Whatever walks a document recurses once for each level.
YAML_DEPTH = 64
# Each line and cell of a table is a Python object until it is converted. EDGES must fit.
TABLE_LINES = 2_500_000
TABLE_CELLS = 10_000_000
# One gibibyte as float64, which holds an AGENTS by AGENTS matrix.
ARRAY_NUMBERS = 2**27
# Of a solver in one sample. With the rounds of each, they must fit a frame's round number.
ITERATIONS = 100_000
# `auto` passes over a solver whose messages, held by every agent, come to more than 1.6 GB in all.
FLOODED_VALUES = 2**25

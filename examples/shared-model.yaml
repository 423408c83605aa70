# Consensus optimisation: five agents fit one model to data that each keeps to itself.
agents: {count: 5}
graph: {kind: ring}
problem: {kind: python, entry: shared-model.py:build, params: {features: 4}}

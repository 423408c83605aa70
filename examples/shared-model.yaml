# Consensus optimisation: five agents fit one model to their own data.
agents: {count: 5}
graph: {kind: ring}
problem: {kind: python, entry: shared-model.py:build, params: {features: 4}}

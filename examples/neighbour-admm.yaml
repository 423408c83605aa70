# An algorithm of your own: ADMM between neighbours, with private multipliers.
version: 1
agents: {count: 6}
graph: {kind: ring}
problem: {kind: python, entry: neighbour-admm.py:build, params: {rho: 0.3}}
assembly: {method: flood, reach: 1}   # one round per step, in which neighbours swap blocks
control: {steps: 100}

# An algorithm of your own: gradient tracking between neighbours, with private state.
version: 1
agents: {count: 6}
graph: {kind: ring}
problem: {kind: python, entry: gradient-tracking.py:build, params: {step_size: 0.1}}
assembly: {method: flood, reach: 1}   # one round per step, in which neighbours swap blocks
control: {steps: 300}

# A first problem in Python: three plants share a demand.
graph: {kind: path}
problem: {kind: python, entry: first.py:build, params: {prices: [4, 8, 16], demand: 3}}
control: {steps: 160, eta: 0.005}
assembly: {method: chebyshev, rounds: 4}

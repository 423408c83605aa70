# A soft limit: three plants share a demand under a penalty, by projected gradient steps.
graph: {kind: path}
problem: {kind: python, entry: penalty.py:build, params: {prices: [4, 8, 16], demand: 3}}
control: {steps: 160, eta: 0.005}
assembly: {method: chebyshev, rounds: 4}

# A first problem in Python: three plants share a demand.
graph: {kind: path}
problem: {kind: python, entry: first.py:build, params: {prices: [4, 8, 16], demand: 3}}

# One horizon of model predictive control, in cvxpy: three batteries share a grid connection.
agents: {count: 3}
graph: {kind: path}
problem:
  kind: python
  entry: mpc.py:build
  params: {stored: [2, 5, 8], prices: [0.10, 0.12, 0.35, 0.40, 0.15, 0.11], connection: 6}

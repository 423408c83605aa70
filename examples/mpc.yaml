# Model predictive control in cvxpy: three batteries share a grid connection.
agents: {count: 3}
graph: {kind: path}
problem:
  kind: python
  entry: mpc.py:controllers
  params: {prices: [0.10, 0.12, 0.35, 0.40, 0.15, 0.11], horizon: 6, connection: 6}
plant: {entry: mpc.py:batteries, params: {stored: [2, 5, 8]}}
control: {steps: 12, iterations: auto}

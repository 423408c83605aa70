# One cvxpy problem for a day of dispatch, which dli splits among the power plants.
graph: {kind: ring}
problem:
  kind: python
  entry: split.py:build
  params:
    plants:
      coal: [220, 15, 18, 0.02, 0.6]
      gas: [150, 60, 32, 0.05, -0.2]
      hydro: [60, 40, 8, 0.20, 0.3]
      peaker: [100, 100, 70, 0.10, -0.4]
    line_limit: 110

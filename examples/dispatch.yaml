# Economic dispatch: four power plants meet a demand at the least cost.
agents: [hydro, coal, gas, oil]
graph: {kind: ring}
problem:
  kind: python
  entry: dispatch.py:build
  params:
    demand: 420  # MW
    plants:
      - {a: 0.01, b: 5, capacity: 120}
      - {a: 0.04, b: 20, capacity: 250}
      - {a: 0.08, b: 24, capacity: 200}
      - {a: 0.20, b: 60, capacity: 80}

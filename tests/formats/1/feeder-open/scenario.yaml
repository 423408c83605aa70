# Inverters keep a feeder inside its limits. Written by `dli grid import`.
version: 1
name: "small"
graph: {kind: hops, hops: auto}   # the fewest lines between neighbours that connect the agents
feeder: {lines: lines.csv}
problem:
  kind: inverters
  v_min: 0.95
  v_max: 1.05
  reactive_cost: 0.25
  generators: generators.csv
  available: available.npy
  baseline: baseline.npy
  sensitivity: sensitivity.npy
  grid: grid.opendss.zip
assembly: {method: flood}
control: {steps: 1000}   # at most; the run ends when it has converged
agents:
  - {id: "pv_a", bus: "a"}
  - {id: "pv_b", bus: "b"}

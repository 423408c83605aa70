# Inverters keep a feeder inside its limits. Written by `dli grid import`.
version: 1
name: "small"
graph: {kind: hops, hops: auto}   # the fewest lines between neighbours that connect the agents
feeder: {lines: lines.csv}
problem:
  kind: inverters
  v_min: 0.95
  v_max: 1.05
  max_loading: 100
  reactive_cost: 0.25
  generators: generators.csv
  sensitivity: sensitivity.npy
  current_sensitivity: current_sensitivity.npy
  meters: meters.npy
plant:
  entry: plant.py:build
  files: [grid.opendss.zip, profile.npy]
  params:
    grid: grid.opendss.zip
    profile: profile.npy
    steps_per_row: 5   # a step is one minute
    noise: 0.0
    seed: 0
assembly: {method: flood}
control: {steps: 10}
agents:
  - {id: "pv_a", bus: "a"}
  - {id: "pv_b", bus: "b"}

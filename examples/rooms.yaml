# Closed-loop model predictive control: four rooms share a heat supply.
agents: [hall, office, lab, store]
graph: {kind: path}
problem:
  kind: python
  entry: rooms.py:controllers
  params: {targets: [20, 21, 21, 18], horizon: 4}
plant:
  entry: rooms.py:building
  params: {losses: [0.055, 0.045, 0.05, 0.06]}
control: {steps: 120, iterations: auto}
labels:
  decision: heating (kW)
  total: heat supply (kW)
  measured: [inside (°C), outside (°C), supply (kW)]
  slot: 15min

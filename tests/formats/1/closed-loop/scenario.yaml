version: 1
agents:
- {id: hall}
- {id: office}
- {id: lab}
- {id: store}
graph: {kind: path, seed: 0}
problem:
  kind: python
  entry: 'inputs/rooms.py:controllers'
  params:
    targets: [20, 21, 21, 18]
    horizon: 4
  files: []
plant:
  entry: 'inputs/rooms.py:building'
  params:
    losses: [0.055, 0.045, 0.05, 0.06]
  files: []
assembly: {method: flood, rounds: auto, alpha: auto}
control: {steps: 6, eta: auto, substitute_own: true, period: 2.0}
runtime: {barrier: round, timeout: 30.0, on_loss: wait, telemetry: full}
network:
  edges: []
  orchestrator: {}
  seed: 0
certificate: {}
name: rooms

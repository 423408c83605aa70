version: 1
agents:
- {id: a}
- {id: b}
graph: {kind: path, seed: 0}
problem:
  kind: python
  entry: 'inputs/halves.py:build'
  params: {}
  files: []
assembly: {method: flood, rounds: auto, alpha: auto}
control: {steps: 16, eta: auto, substitute_own: true, period: 0.25}
runtime: {barrier: none, timeout: 30.0, join_timeout: 30.0, on_loss: wait, telemetry: full}
network:
  edges: []
  orchestrator: {}
  seed: 0
certificate: {}
name: halves

version: 1
name: paper-b
agents:
- id: bus3
  bus: '3'
- id: bus6
  bus: '6'
- id: bus9
  bus: '9'
- id: bus12
  bus: '12'
feeder:
  lines:
  - [1, 2]
  - [2, 3]
  - [3, 4]
  - [4, 5]
  - [3, 6]
  - [6, 7]
  - [4, 8]
  - [5, 9]
  - [9, 10]
  - [2, 11]
  - [11, 12]
graph: {kind: hops, hops: 4, seed: 0}
problem:
  kind: voltage
  baseline: [1.02, 1.02, 1.12, 1.02, 1.12, 1.02, 1.02, 1.12, 1.02, 1.12, 1.02, 1.12]
  v_max: 1.05
  costs: [1.0, 1.5, 0.8, 1.2]
  gain: 0.4
  decay: 1.5
  lower: -1
  upper: 1
  start: 0.0
  penalty: 80.0
assembly: {method: dli, rounds: 2, alpha: auto}
control: {steps: 2, eta: 0.003, substitute_own: true, period: 0.0}
runtime: {barrier: round, timeout: 30.0, on_loss: wait, telemetry: full}
network:
  edges: []
  orchestrator: {}
  seed: 0
certificate: {}

# Six robots form a ring around a moving target, in Python.
version: 1
agents: {count: 6}
graph: {kind: ring}
problem:
  kind: python
  entry: formation.py:build
  params: {radius: 2, speed: 0.1, parks_at_step: 50}
assembly: {method: chebyshev, rounds: 5}
control: {steps: 100, eta: 0.4}
labels: {paths: decisions}

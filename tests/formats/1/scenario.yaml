# Experiment B: four inverters pull an overvoltage down, under a penalty.
# From "Distributed Vector Assembly via Selector-Anchored Diffusion with Local Innovation",
# by Diana Vieira Fernandes and Carlos Santos Silva.
version: 1
name: paper-b
agents:
  - {id: bus3, bus: 3}
  - {id: bus6, bus: 6}
  - {id: bus9, bus: 9}
  - {id: bus12, bus: 12}
feeder:
  lines: [[1, 2], [2, 3], [3, 4], [4, 5], [3, 6], [6, 7], [4, 8], [5, 9], [9, 10], [2, 11], [11, 12]]
graph: {kind: hops, hops: 4}     # agents at most four lines apart are neighbours
problem:
  kind: voltage
  baseline: [1.02, 1.02, 1.12, 1.02, 1.12, 1.02, 1.02, 1.12, 1.02, 1.12, 1.02, 1.12]   # p.u., by bus
  v_max: 1.05
  gain: 0.4                      # an agent moves the voltage of a bus by gain · exp(−hops / decay)
  decay: 1.5
  costs: [1.0, 1.5, 0.8, 1.2]
  lower: -1
  upper: 1
  penalty: 80
assembly: {method: dli, rounds: 10, alpha: auto}
control: {steps: 80, eta: 0.003}

# Experiment A: four on-off units meet a demand of three.
# From "Distributed Vector Assembly via Selector-Anchored Diffusion with Local Innovation",
# by Diana Vieira Fernandes and Carlos Santos Silva.
version: 1
name: paper-a
agents:
  - {id: bus3, bus: 3}
  - {id: bus6, bus: 6}
  - {id: bus9, bus: 9}
  - {id: bus12, bus: 12}
feeder:
  lines: [[1, 2], [2, 3], [3, 4], [4, 5], [3, 6], [6, 7], [4, 8], [5, 9], [9, 10], [2, 11], [11, 12]]
graph: {kind: hops, hops: 4}     # agents at most four lines apart are neighbours
problem:
  kind: demand
  costs: [1, 2, 6, 12]
  capacity: 1
  demand: 3
  penalty: 50
assembly: {method: dli, rounds: 25, alpha: auto}
control: {steps: 80}

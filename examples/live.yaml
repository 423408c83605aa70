# The four inverters of Experiment B under passing clouds, paced and endless.
# The feeder is from "Distributed Vector Assembly via Selector-Anchored Diffusion with Local
# Innovation", by Diana Vieira Fernandes and Carlos Santos Silva. The load is synthetic.
version: 1
name: live
agents:
  - {id: bus3, bus: 3}
  - {id: bus6, bus: 6}
  - {id: bus9, bus: 9}
  - {id: bus12, bus: 12}
feeder:
  lines: [[1, 2], [2, 3], [3, 4], [4, 5], [3, 6], [6, 7], [4, 8], [5, 9], [9, 10], [2, 11], [11, 12]]
graph: {kind: hops, hops: 4}
problem:
  kind: voltage
  # p.u., one row per step and one column per bus, cycled: a swell every minute, with ripples on it
  # that reach the buses one after another.
  baseline: live-load.csv
  v_max: 1.05
  gain: 0.4
  decay: 1.5
  costs: [1.0, 1.5, 0.8, 1.2]
  lower: -1
  upper: 1
  penalty: 80
assembly: {method: dli, rounds: 10, alpha: auto}
control: {steps: forever, eta: 0.003, period: 250ms}
runtime:
  join_timeout: 10min            # containers may start far apart
  on_loss: continue              # stop an agent, and after 30 s the others go on without it

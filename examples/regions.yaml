# Six regions share a demand across oceans, on an emulated network.
# The delays are illustrative: round numbers of a plausible size, and not measurements.
version: 1
name: regions
agents: [lisbon, frankfurt, virginia, oregon, tokyo, mumbai]     # each id is a row of the matrix
graph:
  edges:
    - [lisbon, frankfurt]
    - [lisbon, virginia]
    - [frankfurt, mumbai]
    - [virginia, oregon]
    - [oregon, tokyo]
    - [tokyo, mumbai]
problem:
  kind: affine                   # each region pays for its own share, and all for a shortfall
  matrix:
    - [3, 1, 1, 1, 1, 1]
    - [1, 4, 1, 1, 1, 1]
    - [1, 1, 3, 1, 1, 1]
    - [1, 1, 1, 5, 1, 1]
    - [1, 1, 1, 1, 4, 1]
    - [1, 1, 1, 1, 1, 6]
  offset: -6
  lower: 0
  upper: 1
assembly: {method: dli, rounds: 10}
control: {steps: 15, eta: 0.05}
runtime: {barrier: step}
network:
  matrix: regions-rtt.csv        # round trips in ms
  jitter: 2ms
  bandwidth: 100Mbit/s
  orchestrator: {site: virginia}

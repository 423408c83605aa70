# Six robots swap places, under collision limits that are linearised in each sample.
agents: {count: 6}
graph: {kind: ring}
problem: {kind: python, entry: robots.py:controllers}
plant: {entry: robots.py:floor}
control: {steps: 70, iterations: auto}
labels: {paths: measured, measured: [x (m), y (m)]}

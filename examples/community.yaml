# A day's schedule for homes behind one transformer, with a charge on their common peak.
agents: {count: 8}
graph: {kind: ring}
problem:
  kind: python
  entry: community.py:build
  params: {peak_price: 0.3}
labels: {decision: power drawn (kW), total: transformer load (kW), price: € per kW, slot: 15min}

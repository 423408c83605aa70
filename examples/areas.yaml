# Optimal power flow by areas, DC or AC, from a MATPOWER case with costs.
graph: {kind: complete}
problem:
  kind: python
  entry: areas.py:build
  params: {case: areas.m, ac: false}
  files: [areas.m]

# A game: five firms in four markets seek their Nash equilibrium.
version: 1
graph: {kind: ring}
problem:
  kind: game
  players:     # a block is what the firm sells in each of its markets; the budget is its capacity
    - {id: a, size: 2, lower: 0, budget: 6, cost: cournot.py:cost, params: {linear: 1.0, quadratic: 0.2}}
    - {id: b, size: 2, lower: 0, budget: 3, cost: cournot.py:cost, params: {linear: 1.5, quadratic: 0.1}}
    - {id: c, size: 2, lower: 0, budget: 6, cost: cournot.py:cost, params: {linear: 2.0, quadratic: 0.3}}
    - {id: d, size: 2, lower: 0, budget: 6, cost: cournot.py:cost, params: {linear: 0.5, quadratic: 0.4}}
    - {id: e, size: 1, lower: 0, budget: 2, cost: cournot.py:cost, params: {linear: 3.0, quadratic: 0.2}}
assembly: {method: chebyshev, rounds: 8}
control: {steps: 200, eta: 0.3, tolerance: 1.0e-7}

# A plant that another program serves: start tanks-server.py, which reads plant.proto.
agents: [upper, lower]
graph: {kind: path}
problem: {kind: python, entry: tanks.py:build, params: {target: 2}}
plant: {address: "127.0.0.1:7003"}
control: {steps: 100, eta: 0.1}

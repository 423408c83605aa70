# Chargers under a site limit, over Modbus. Start the stand-ins first: python chargers.py
agents:
  - {id: bay1, device: {port: 15021}}
  - {id: bay2, device: {port: 15022}}
  - {id: bay3, device: {port: 15023}}
  - {id: bay4, device: {port: 15024}, optional: true}
graph: {kind: complete}
problem: {kind: python, entry: car_park.py:controllers}
# Real runs use the devices. With `broker: HOST:PORT`, site_limit.py takes the limit from MQTT.
devices:
  entry: car_park.py:charger
  params: {site_limit: 48}
  stand_ins: chargers.py
# `dli simulate` uses the plant.
plant: {entry: car_park.py:model, params: {site_limit: 48}}
control: {period: 500ms, steps: 240}
runtime: {barrier: none, timeout: 3s}
labels:
  decision: setpoint (A)
  total: site current (A)
  measured: [asked for (A), drawn (A), site limit (A)]

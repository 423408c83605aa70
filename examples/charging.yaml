# Vehicle charging: six cars share one supply through the night.
graph: {kind: ring}
problem:
  kind: python
  entry: charging.py:build
  params:
    prices: [0.32, 0.28, 0.21, 0.17, 0.15, 0.16, 0.22, 0.30]  # per kWh, hour by hour
    needs: [18, 30, 12, 25, 8, 22]  # kWh
    charger: 7.4  # kW
    supply: 20  # kW
labels: {decision: charging power (kW), total: load (kW), price: cost per kWh, slot: 60min}

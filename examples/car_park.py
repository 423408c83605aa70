"""Each bay's agent sets its own charger's current. In amperes."""

import os

import numpy as np

import dli

MOST = 32


def controllers():
    """An agent measures what its car asks for, what it draws, and the site's limit."""

    def shortfall(i, current, measured):
        return (current - measured[0]) ** 2

    def site_limit(measured):
        return measured[2]

    return dli.coupled(shortfall, sets=dli.sets.Box(0, MOST), at_most=site_limit, fallback=0)


class Charger(dli.devices.Modbus):
    def __init__(self, address, limit):
        amperes = {"type": "uint16", "scale": 0.1}
        super().__init__(
            address,
            read=[{"address": 0, **amperes}, {"address": 1, **amperes}],
            write=[{"address": 10, **amperes}],
            heartbeat={"address": 11},
        )
        self.limit = limit

    def read(self):
        return [*super().read(), self.limit()]


def charger(i, port, site_limit, host=None, broker=None):
    address = f"{host or os.environ.get('DLI_STAND_INS', '127.0.0.1')}:{port}"
    if broker is None:
        return Charger(address, lambda: site_limit)
    from site_limit import SiteLimit

    return Charger(address, SiteLimit(broker, site_limit))


def model(ids, site_limit):
    """A car stays for 40 steps, and then its bay is empty for 20."""

    def respond(step, currents, state):
        asked = MOST * ((step + 15 * np.arange(len(ids))) % 60 < 40)
        drawn = np.minimum(asked, np.concatenate(currents))
        return [[*each, site_limit] for each in zip(asked, drawn, strict=True)], state

    return dli.plant(respond)

"""Stand-in chargers that speak Modbus over TCP, and print each change of their currents.

    python chargers.py [PORT ...]

Register 0 is what the car asks for, 1 what it draws, and 10 the setpoint, all in tenths of an
ampere. If the heartbeat in register 11 stands still, the watchdog sets the setpoint to zero.
"""

import asyncio
import os
import sys
import time

from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

WATCHDOG_SECONDS, TICK_SECONDS = 2.0, 0.02
# A car stays for two thirds of this time.
VISIT_SECONDS = float(os.environ.get("VISIT_SECONDS", "30"))


class Charger:
    def __init__(self, port):
        self.port, self.setpoint, self.beat_at = port, 0, 0.0

    def set(self, setpoint, cause):
        if setpoint != self.setpoint:
            print(f"{time.time():.4f} {self.port} {setpoint / 10:.1f} A {cause}", flush=True)
        self.setpoint = setpoint

    async def on_request(self, function, first, address, count, registers, written):
        if written and address == 10:
            self.beat_at = self.beat_at if self.setpoint else time.monotonic()
            self.set(written[0], "written")
        if written and address == 11 and written[0] != registers[11]:
            self.beat_at = time.monotonic()
        asked = 320 * ((time.time() / VISIT_SECONDS + self.port / 4) % 1 < 2 / 3)
        registers[0], registers[1], registers[10] = asked, min(asked, self.setpoint), self.setpoint

    async def serve(self):
        registers = SimData(0, count=12, datatype=DataType.REGISTERS)
        address = os.environ.get("DLI_STAND_INS", "127.0.0.1"), self.port
        server = ModbusTcpServer(SimDevice(1, [registers], action=self.on_request), address=address)
        await server.serve_forever(background=True)
        while True:
            await asyncio.sleep(TICK_SECONDS)
            if time.monotonic() - self.beat_at > WATCHDOG_SECONDS:
                self.set(0, "watchdog")


async def main(ports):
    await asyncio.gather(*(Charger(port).serve() for port in ports))


if __name__ == "__main__":
    asyncio.run(main([int(port) for port in sys.argv[1:]] or range(15021, 15025)))

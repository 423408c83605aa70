"""`dli.devices.Modbus` against pymodbus's own server, over TCP and a serial line."""

import asyncio
import os
import select
import struct
import threading
import tty
from contextlib import ExitStack

import numpy as np
import pytest
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

import dli
from dli.devices import Modbus
from tests.processes import free_address


def null_modem(stack):
    """Two serial ports that are joined by a cable."""
    (one, near), (other, far) = os.openpty(), os.openpty()
    stop = threading.Event()

    def carry():
        while not stop.is_set():
            for end in select.select([one, other], [], [], 0.05)[0]:
                os.write(other if end == one else one, os.read(end, 256))

    for end in (one, near, other, far):
        tty.setraw(end)
        stack.callback(os.close, end)
    (cable := threading.Thread(target=carry)).start()
    stack.callback(cable.join)
    stack.callback(stop.set)
    return os.ttyname(near), os.ttyname(far)


@pytest.fixture(params=["tcp", "serial"])
def address(request):
    """Of a server with 20 registers."""
    device = SimDevice(1, [SimData(0, count=20, datatype=DataType.REGISTERS)])
    loop = asyncio.new_event_loop()
    with ExitStack() as stack:
        ours, theirs = null_modem(stack) if request.param == "serial" else [free_address()] * 2

        async def start():
            host, _, port = theirs.partition(":")
            server = (
                ModbusTcpServer(device, address=(host, int(port)))
                if port
                else ModbusSerialServer(device, port=theirs)
            )
            await server.serve_forever(background=True)
            return server

        server = loop.run_until_complete(start())
        (thread := threading.Thread(target=loop.run_forever)).start()
        yield ours
        asyncio.run_coroutine_threadsafe(server.shutdown(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


def raw(*addresses):
    return [{"address": each} for each in addresses]


def test_types_word_orders_and_scales_give_the_words_of_the_standard(address):
    table = [
        {"address": 0, "type": "int16", "scale": 0.1},
        {"address": 1, "type": "uint32"},
        {"address": 3, "type": "int32", "order": "little"},
        {"address": 5, "type": "float32"},
    ]
    device = Modbus(address, read=[*table, *raw(*range(7))], write=table)
    device.write([-0.3, 0x12345678, -2, 1.5])
    values = device.read()
    device.close()
    assert values[:4] == pytest.approx([-0.3, 0x12345678, -2, 1.5])
    assert values[4:].tolist() == [0xFFFD, 0x1234, 0x5678, 0xFFFE, 0xFFFF, 0x3FC0, 0]


def test_values_are_rounded_toward_the_safe_side(address):
    table = [
        {"address": 0, "scale": 0.1},
        {"address": 1, "type": "int16"},
        {"address": 2, "safe": 100},
        {"address": 3, "type": "float32"},
    ]
    device = Modbus(address, read=table, write=table)
    device.write([15.99, -2.9, 20.1, 0.1])
    *whole, single = device.read()
    device.close()
    assert whole == pytest.approx([15.9, -2, 21])
    assert struct.unpack("f", struct.pack("f", 0.1))[0] > 0.1 > single > 0.1 - 1e-8


@pytest.mark.parametrize("value", [65536, -1, np.nan, np.inf])
def test_a_value_that_does_not_fit_is_refused_and_nothing_is_written(address, value):
    device = Modbus(address, read=raw(0, 1, 2), write=raw(0, 1), heartbeat={"address": 2})
    with pytest.raises(ValueError, match="does not fit register 1"):
        device.write([7, value])
    assert device.read().tolist() == [0, 0, 0]
    device.close()


def test_the_heartbeat_changes_with_each_write_and_a_refusal_names_the_register(address):
    device = Modbus(address, read=raw(2), heartbeat={"address": 2})
    assert len({(device.write([]), device.read()[0]) for _ in range(3)}) == 3
    device.close()
    device = Modbus(address, read=raw(500))
    with pytest.raises(OSError, match="refuses register 500"):
        device.read()
    device.close()


@pytest.mark.parametrize(
    ("register", "message"),
    [
        ({"adress": 1}, "address"),
        ({"address": 1, "type": "uint8"}, "type"),
        ({"address": 1, "table": "input"}, "cannot be written"),
        ({"address": 1, "scale": 0}, "scale of zero"),
    ],
)
def test_a_register_that_cannot_be_used_is_refused(register, message):
    with pytest.raises(dli.InputError, match=message):
        Modbus("127.0.0.1:1", write=[register])

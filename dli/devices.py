"""Devices for the scenario's key `devices`. `Modbus` needs the extra `modbus`."""

import math
import struct
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from dli.errors import InputError
from dli.inputs.fields import Finite, Section
from dli.numerics.arrays import Vector
from dli.runtime.address import Address

__all__ = ["Modbus"]

_TYPES = {"uint16": "H", "int16": "h", "uint32": "I", "int32": "i", "float32": "f", "float64": "d"}
_PORT = 502


class _Register(Section):
    address: int = Field(ge=0, lt=2**16)
    type: Literal["uint16", "int16", "uint32", "int32", "float32", "float64"] = "uint16"
    order: Literal["big", "little"] = "big"
    scale: Finite = 1.0
    table: Literal["holding", "input"] = "holding"
    safe: Finite = 0.0
    index: int | None = Field(None, ge=0)
    value: Finite | None = None

    @property
    def words(self) -> int:
        return struct.calcsize(_TYPES[self.type]) // 2

    def decoded(self, words: Sequence[int]) -> float:
        ordered = words if self.order == "big" else words[::-1]
        data = struct.pack(f">{self.words}H", *ordered)
        return float(struct.unpack(f">{_TYPES[self.type]}", data)[0] * self.scale)

    def encoded(self, value: float) -> list[int]:
        """Raises ValueError for a value that does not fit."""
        try:
            data = struct.pack(f">{_TYPES[self.type]}", self._rounded(value))
        except (struct.error, OverflowError, ValueError):
            raise ValueError(
                f"{value:g} does not fit register {self.address}, a {self.type} with a scale of "
                f"{self.scale:g}"
            ) from None
        words = list(struct.unpack(f">{self.words}H", data))
        return words if self.order == "big" else words[::-1]

    def _rounded(self, value: float) -> float:
        """In the register's units, toward the safe value. As decimals, so that 0.3 / 0.1 is 3."""
        raw, safe = (Fraction(str(each)) / Fraction(str(self.scale)) for each in (value, self.safe))
        if "int" in self.type:
            return math.floor(raw) if raw > safe else math.ceil(raw)
        if self.type == "float64":
            return float(raw)
        nearest = np.float32(struct.unpack(">f", struct.pack(">f", float(raw)))[0])
        beyond = (Fraction(float(nearest)) - raw) * (raw - safe) > 0
        return float(np.nextafter(nearest, np.float32(safe)) if beyond else nearest)


class Modbus:
    """A device that speaks Modbus, over TCP or a serial line. It keeps one connection.

    >>> Modbus("10.0.0.7:502", read=[{"address": 10, "scale": 0.1}], write=[{"address": 20}])

    address: `HOST:PORT`, or the path of a serial port.
    read, write: registers, one for each measurement and for each of the decision's first values.
    heartbeat: a register that is written with each decision: its `value`, or else a counter.
    unit, timeout: the device's id on the bus, and the seconds that a request may take.
    serial: more keywords for a serial port, such as `baudrate` and `parity`.

    A register is a mapping with an `address` from 0. It may give a `type` (`uint16`, `int16`,
    `uint32`, `int32`, `float32` or `float64`), a word `order` (`big` or `little`), a `table`
    (`holding` or `input`), and a `scale`, which is the value of one count. One that is written may
    give the `index` of its value in the decision. That value is rounded toward `safe`, by default
    0. If any value does not fit its register, nothing is written.
    """

    def __init__(
        self,
        address: str,
        *,
        read: Sequence[Mapping[str, Any]] = (),
        write: Sequence[Mapping[str, Any]] = (),
        heartbeat: Mapping[str, Any] | None = None,
        unit: int = 1,
        timeout: float = 1.0,
        **serial: Any,
    ) -> None:
        try:
            from pymodbus.client import ModbusSerialClient, ModbusTcpClient
        except ImportError:
            raise InputError("needs pymodbus; install dli with its extra, '.[modbus]'") from None
        self._read, self._write = _registers(read, "read"), _registers(write, "write")
        self._heartbeat = _registers([heartbeat] if heartbeat else [], "heartbeat")
        self._address, self._unit, self._beats = address, unit, 0
        self._client: Any
        if address.startswith("/"):
            self._client = ModbusSerialClient(address, timeout=timeout, retries=0, **serial)
        elif serial:
            raise InputError(f"`{next(iter(serial))}` is no keyword for a device on TCP")
        else:
            host, port = Address.parse(address, "address", _PORT)
            self._client = ModbusTcpClient(host, port=port, timeout=timeout, retries=0)

    def read(self) -> Vector:
        """The value of each register of `read`."""
        values = []
        for each in self._read:
            request = getattr(self._client, f"read_{each.table}_registers")
            values.append(
                each.decoded(self._ask(request, each.address, count=each.words).registers)
            )
        return np.array(values)

    def write(self, decision: ArrayLike) -> None:
        """Writes the registers of `write`, and then the heartbeat."""
        values = np.ravel(decision)
        places = [at if each.index is None else each.index for at, each in enumerate(self._write)]
        if max(places, default=-1) >= len(values):
            raise ValueError(f"a register needs value {max(places)} of a decision of {len(values)}")
        self._beats = self._beats % 30_000 + 1
        beats = [self._beats if each.value is None else each.value for each in self._heartbeat]
        due = zip(self._write + self._heartbeat, [*values[places].tolist(), *beats], strict=True)
        for register, words in [(each, each.encoded(value)) for each, value in due]:
            if len(words) == 1:
                self._ask(self._client.write_register, register.address, words[0])
            else:
                self._ask(self._client.write_registers, register.address, words)

    def close(self) -> None:
        """Closes the connection. The next request opens another."""
        self._client.close()

    def _ask(self, request: Any, register: int, *values: Any, **options: Any) -> Any:
        try:
            response = request(register, *values, device_id=self._unit, **options)
        except Exception as error:
            # A late answer must not be taken for that of the next request.
            self.close()
            raise OSError(f"{self._address} does not answer ({error})") from None
        if response.isError():
            code = response.exception_code
            raise OSError(f"{self._address} refuses register {register}, with exception {code}")
        return response


def _registers(given: Sequence[Mapping[str, Any]], name: str) -> list[_Register]:
    registers = [_Register.read(dict(each), f"{name}.{at}") for at, each in enumerate(given)]
    for at, register in enumerate(registers):
        if not register.scale or (name != "read" and register.table == "input"):
            fault = "cannot be written" if register.scale else "has a scale of zero"
            raise InputError(f"register {register.address} {fault}", key=f"{name}.{at}")
    return registers

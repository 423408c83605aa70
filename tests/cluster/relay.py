"""A TCP relay on loopback that counts bytes, and can cut, silence, slow or pause connections."""

import socket
import threading
import time
from contextlib import suppress

from tests.processes import free_address


def _split(address):
    host, port = address.rsplit(":", 1)
    return host, int(port)


class Relay:
    def __init__(self, target, bytes_per_second=None):
        self._bytes_per_second = bytes_per_second
        self.address = free_address()
        self.forward_bytes = self.backward_bytes = self.connections = 0
        self._target = _split(target)
        self._server = socket.create_server(_split(self.address))
        self._sockets, self._silenced = [], set()
        # The connections are cut in place of the first data that holds this, and `gate` then
        # turns callers away until it is set again.
        self.cut_at = None
        # Nothing passes from the first data that holds this.
        self.pause_at = None
        self.gate, self._flowing = threading.Event(), threading.Event()
        self.gate.set()
        self.resume()
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._sockets.append(self._server)
        self.cut()

    def cut(self):
        while self._sockets:
            with self._sockets.pop() as end, suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def silence(self):
        """The connections that are open stay open, and pass nothing more."""
        self._silenced.update(self._sockets)

    def pause(self):
        self._flowing.clear()

    def resume(self):
        self._flowing.set()

    def _accept(self):
        with suppress(OSError):
            while True:
                caller, _ = self._server.accept()
                if not self.gate.is_set():
                    caller.close()
                    continue
                try:
                    callee = socket.create_connection(self._target)
                except OSError:
                    caller.close()
                    continue
                self.connections += 1
                self._sockets += [caller, callee]
                for way in ((caller, callee, "forward_bytes"), (callee, caller, "backward_bytes")):
                    way[1].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._pump, args=way, daemon=True).start()

    def _pump(self, source, sink, counter):
        with suppress(OSError):
            while data := source.recv(2**16):
                if self.pause_at and self.pause_at in data:
                    self.pause()
                self._flowing.wait()
                if self.cut_at and self.cut_at in data:
                    self.cut_at = None
                    self.gate.clear()
                    self.cut()
                    return
                if source not in self._silenced:
                    setattr(self, counter, getattr(self, counter) + len(data))
                    sink.sendall(data)
                    if self._bytes_per_second:
                        time.sleep(len(data) / self._bytes_per_second)
            if source not in self._silenced:
                sink.shutdown(socket.SHUT_WR)

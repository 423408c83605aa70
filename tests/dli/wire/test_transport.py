"""Real gRPC streams on loopback."""

import asyncio
from contextlib import ExitStack

import grpc
import pytest
import uvloop

from dli.runtime import identity
from dli.runtime.address import Address
from dli.wire import stream as streams
from dli.wire.tls import Credentials
from dli.wire.transport import EXCHANGE, Transport, stream_method
from dli_cli.deploy.certificates import Authority, issue
from tests.cluster.relay import Relay
from tests.processes import free_address
from tests.scenarios import scenario

MEBIBYTE = 2**20


def exchange(messages, server=None, name="", relay=None, on_first=None):
    """Each end sends `messages`. Returns what the client got, why it stopped, and its names."""
    server, got, callers = server or Transport(), [], []

    async def accept(stream, names):
        callers.append(names)
        for message in messages:
            stream.send(message)
        await stream.run(lambda _: None)

    async def main():
        service, method = EXCHANGE
        address = Address.parse(free_address(), "")
        with ExitStack() as stack:
            async with server.listen(address, service, {method: stream_method(accept)}):
                if relay:
                    address = Address.parse(stack.enter_context(relay(str(address))).address, "")
                async with server.dial(address, EXCHANGE, name) as stream:

                    def receive(data):
                        got.append(data)
                        if on_first:
                            on_first()
                        elif len(got) == len(messages):
                            stream.abort("done")

                    for message in messages:
                        stream.send(message)
                    return await asyncio.wait_for(stream.run(receive), 60)

    reason = uvloop.run(main())
    return got, reason, callers


def test_this_pythons_futures_can_be_driven_without_a_task():
    async def main():
        return streams._can_drive(type(asyncio.get_running_loop().create_future()))

    assert uvloop.run(main()), "asyncio has changed: writes still work, but take the slower way"


def test_messages_arrive_in_order_if_asyncio_drops_its_private_flag(monkeypatch):
    monkeypatch.setattr(streams, "_BLOCKING", "_renamed_in_a_later_python")
    monkeypatch.setattr(streams, "_can_drive", streams._can_drive.__wrapped__)
    messages = [bytes([number]) * (1 + number % 3 * 50_000) for number in range(100)]
    assert exchange(messages)[:2] == (messages, "done")


def test_a_slow_link_within_the_rule_is_not_cut_by_pings_that_wait_behind_frames():
    # A mebibyte takes a sixth of the timeout, and the rule allows a third.
    transport = Transport(timeout_seconds=6, message_bytes=5 * MEBIBYTE)
    got, reason, _ = exchange(5 * [bytes(MEBIBYTE)], transport, relay=lambda a: Relay(a, MEBIBYTE))
    assert (len(got), reason) == (5, "done")


def test_a_link_that_swallows_everything_is_still_given_up():
    relays = []

    def relay(address):
        relays.append(Relay(address))
        return relays[0]

    transport = Transport.of(None, False, scenario(runtime__timeout=6))
    _, reason, _ = exchange([b"1"], transport, relay=relay, on_first=lambda: relays[0].silence())
    assert reason == "the link went silent"


def test_grpcs_words_for_a_failed_write_do_not_reach_the_user():
    error = grpc.aio.AioRpcError(grpc.StatusCode.INTERNAL, (), (), "Internal error from Core")
    assert streams.explain(error) == "the stream broke"


def largest_listed(ids):
    return max(size for size in range(1, 600) if len(identity.of_group(ids[:size])) == size)


IDS = [f"{number:064}" for number in range(10_000)]


@pytest.mark.parametrize("size", [largest_listed(IDS), largest_listed(IDS) + 1, len(IDS)])
def test_a_group_of_any_size_serves_and_dials_as_itself_and_no_other(tmp_path, size):
    ids, expires = IDS[:size], issue(scenario(), [], tmp_path).expires
    Authority.load(tmp_path / "authority").certify(identity.of_group(ids), tmp_path / "g", expires)
    group = Transport(Credentials.load(tmp_path / "g"))
    _, reason, [names] = exchange([b"1"], group, name=identity.of_agent(ids[0]))
    assert reason == "done"
    assert identity.false_claim(ids[::-1], names, IDS) == ""
    for claimed in ([*ids, "other"], [*ids[:-1], "other"], ["other"]):
        assert identity.false_claim(claimed, names, IDS).startswith("the certificate is for ")


def test_an_earlier_certificate_that_is_too_long_gets_the_blame(tmp_path):
    expires, names = issue(scenario(), [], tmp_path).expires, map(identity.of_agent, IDS[:900])
    Authority.load(tmp_path / "authority").certify(names, tmp_path / "g", expires)
    server, client = (Transport(Credentials.load(tmp_path / f)) for f in ("orchestrator", "g"))

    async def main():
        async with server.listen(Address.parse(free_address(), ""), EXCHANGE[0], {}) as address:
            return await client.diagnose(address, identity.ORCHESTRATOR, "the stream broke")

    assert "it lists 900 agents, too many for a handshake" in uvloop.run(main())

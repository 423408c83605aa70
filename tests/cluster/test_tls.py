"""Mutual TLS and addresses, between real processes on loopback."""

import os
import queue
import shutil
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

import grpc
import pytest

import dli
from dli.runtime import identity
from dli.runtime.address import Address
from dli.wire import PROTOCOL
from dli.wire.tls import Credentials, diagnose
from dli.wire.transport import EXCHANGE, JOIN
from dli.wire.v1 import orchestrator_pb2 as pb
from dli.wire.v1 import peer_pb2
from dli_cli.deploy.certificates import Authority, issue
from tests.processes import PATIENCE_SECONDS, free_address, progresses

# A path. The steps are small, so that every one of them changes the bits.
SCENARIO = """
agents: [{ids}]
graph: {{kind: path}}
problem: {{kind: affine, matrix: {matrix}, offset: -1, lower: -9, upper: 9}}
assembly: {{rounds: 3}}
control: {{steps: forever, eta: 0.0001, period: 50ms}}
runtime: {{timeout: 60}}
"""
HANDSHAKE_FAULTS = {
    None: "WRONG_VERSION_NUMBER",
    "nobody": "PEER_DID_NOT_RETURN_A_CERTIFICATE",
    "trusting": "unable to get local issuer certificate",
    "expired": "certificate has expired",
}


class Site:
    """A scenario that runs until it is stopped, with good and bad credentials in folders."""

    def __init__(self, spawn, folder, ids):
        self.spawn, self.folder, self.path = spawn, folder, folder / "scenario.yaml"
        matrix = [[1 + (a == b) * (at + 1) for b in ids] for at, a in enumerate(ids)]
        self.path.write_text(SCENARIO.format(ids=", ".join(ids), matrix=matrix))
        self.scenario = dli.load(self.path)
        issue(self.scenario, [[at] for at in range(len(ids))], folder, folders=ids)

    def forge(self, name):
        """Folders for `name`: `foreign`, `expired`, and foreign but `trusting` our authority."""
        now, day = datetime.now(UTC), timedelta(days=1)
        Authority.create(now + day).certify([name], self.folder / "foreign", now + day)
        Authority.load(self.folder / "authority").certify(
            [name], self.folder / "expired", now - day
        )
        shutil.copytree(self.folder / "foreign", self.folder / "trusting")
        shutil.copy(self.folder / "a/ca.pem", self.folder / "trusting")

    def lead(self, listen, *flags, **options):
        flags = (f"--listen={listen}", "--tls=orchestrator", "--out=run", "--json", *flags)
        self.orchestrator = self.spawn("orchestrator", self.path, *flags, **options)
        self.address = self.orchestrator.says(r"listening for agents on (\S+)\n")[1]

    def agent(self, name, *flags, **options):
        flags = (f"--id={name}", f"--orchestrator={self.address}", *flags)
        return self.spawn("agent", self.path, *flags, **options)

    def progresses(self):
        progresses(self.folder / "run", 2)

    def end_with_the_simulators_bits(self):
        self.progresses()
        self.orchestrator.child.send_signal(signal.SIGINT)
        summary = self.orchestrator.summary(130)
        run = dli.load_run(self.folder / "run")
        twin = dli.simulate(dli.load(self.path, {"control.steps": summary["steps"]}))
        assert run.u.tobytes() == twin.u.tobytes()
        assert run.replicas.tobytes() == twin.replicas.tobytes()
        return summary

    def pems(self, holder):
        return [
            (self.folder / holder / f"{name}.pem").read_bytes() for name in ("ca", "key", "cert")
        ]

    def credentials(self, holder):
        if holder == "nobody":
            return grpc.ssl_channel_credentials(self.pems("a")[0])
        return grpc.ssl_channel_credentials(*self.pems(holder))


def first_answer(address, name, method, credentials, message):
    """A raw client, with none of the checks that `dli agent` makes on itself."""
    options = [("grpc.ssl_target_name_override", name), ("grpc.enable_http_proxy", 0)]
    if credentials:
        channel = grpc.secure_channel(address, credentials, options)
    else:
        channel = grpc.insecure_channel(address, options[1:])
    held = queue.SimpleQueue()
    held.put(message.SerializeToString())
    with channel:
        try:
            call = channel.stream_stream("/{}/{}".format(*method))
            return next(call(iter(held.get, None), timeout=PATIENCE_SECONDS))
        finally:
            held.put(None)


def test_intruders_are_refused_with_the_cause_and_the_run_is_unharmed(spawn, tmp_path):
    site = Site(spawn, tmp_path, "abc")
    site.forge(identity.of_agent("b"))
    # A failed handshake never reaches dli, so only gRPC's log has the server's reason.
    logged = os.environ | {"GRPC_VERBOSITY": "INFO"}
    site.lead(free_address(), env=logged)
    listens = {name: free_address() for name in "abc"}
    agents = {n: site.agent(n, f"--tls={n}", f"--listen={listens[n]}", env=logged) for n in "abc"}
    site.progresses()

    intruders = {
        "it requires a certificate, and this process has none": site.agent("b"),
        "from different authorities": site.agent("b", "--tls=foreign"),
        "the certificate expired on": site.agent("b", "--tls=expired"),
        "the certificate is for 'a', not for 'b'": site.agent("b", "--tls=a"),
        # The one way for `dli agent` to reach for an agent that is no neighbour.
        "differs from the orchestrator's in the graph": site.agent(
            "a", "--tls=a", "--set=graph.kind=complete"
        ),
    }
    for cause, intruder in intruders.items():
        assert cause in intruder.wait(2).stderr

    def join(credentials, claimed):
        hello = pb.Hello(protocol=PROTOCOL, ids=[claimed], incarnation=7, address=free_address())
        hello.fingerprint.update(site.scenario.fingerprint)
        request = pb.JoinRequest(hello=hello)
        answer = first_answer(site.address, identity.ORCHESTRATOR, JOIN, credentials, request)
        return pb.JoinResponse.FromString(answer).refusal.reason

    def greet_c(credentials, claimed):
        run = dli.load_run(tmp_path / "run").description["run"]
        frame = peer_pb2.Frame()
        frame.greeting.CopyFrom(
            peer_pb2.Greeting(
                protocol=PROTOCOL, run=run, agents=["abc".index(claimed)], incarnation=7
            )
        )
        answer = first_answer(listens["c"], identity.of_agent("c"), EXCHANGE, credentials, frame)
        return peer_pb2.Frame.FromString(answer).greeting.refusal

    for server, process in ((join, site.orchestrator), (greet_c, agents["c"])):
        for holder, cause in HANDSHAKE_FAULTS.items():
            before = process.stderr.count(cause)
            with pytest.raises(grpc.RpcError) as refused:
                server(holder and site.credentials(holder), "b")
            assert refused.value.code() == grpc.StatusCode.UNAVAILABLE
            assert process.stderr.count(cause) > before
        assert server(site.credentials("a"), "b") == "the certificate is for 'a', not for 'b'"
        assert "is for the orchestrator, not" in server(site.credentials("orchestrator"), "b")
    assert greet_c(site.credentials("a"), "a") == "'a' is not a neighbour of 'c'"
    # Even the right key does not take the place of the process that the orchestrator admitted.
    assert greet_c(site.credentials("b"), "b") == "the orchestrator has not introduced it"
    agents["c"].says("rejected a peer: 'a' is not a neighbour of 'c'")
    site.orchestrator.says("rejected a process claiming 'b': the certificate is for 'a'")

    assert site.end_with_the_simulators_bits()["recoveries"] == 0


def test_an_agent_restarted_under_tls_on_ipv6_gets_work_again(spawn, tmp_path):
    site = Site(spawn, tmp_path, "ab")
    site.lead("[::1]:0")
    site.agent("a", "--tls=a")
    victim = site.agent("b", "--tls=b", "--state=state")
    site.progresses()
    victim.kill()
    site.agent("b", "--tls=b", "--state=state")
    summary = site.end_with_the_simulators_bits()
    assert summary["recoveries"] >= 1
    assert summary["exact"]


def test_an_address_that_peers_cannot_reach_fails_the_run_and_names_the_pair(spawn, tmp_path):
    site = Site(spawn, tmp_path, "ab")
    site.lead(free_address(), "--set=runtime.timeout=3", "--set=runtime.join_timeout=60")
    nowhere = free_address()
    agents = [site.agent("a", "--tls=a"), site.agent("b", "--tls=b", f"--advertise={nowhere}")]
    told = f"'a' has had no link to 'b' at {nowhere} (connection refused)"
    assert told in site.orchestrator.summary(1)["reason"]
    assert all(told in agent.wait(1).stderr for agent in agents)


def test_listening_beyond_loopback_takes_tls_or_insecure(spawn, tmp_path):
    path = Site(spawn, tmp_path, "ab").path
    refused = [
        spawn("orchestrator", path, "--listen=0.0.0.0:0"),
        spawn("agent", path, "--id=a", "--listen=[::]:0", f"--orchestrator={free_address()}"),
    ]
    allowed = spawn("orchestrator", path, "--listen=0.0.0.0:0", "--insecure")
    port = int(allowed.says(r"listening for agents on 0.0.0.0:(\d+)\n")[1])
    # A hosts bundle counts on this for names, which may resolve to either family.
    for host in ("127.0.0.1", "::1"):
        socket.create_connection((host, port)).close()
    for process in refused:
        assert "add --tls DIR (see `dli certs`), or --insecure" in process.wait(2).stderr


@pytest.mark.parametrize(
    ("server", "client", "cause"),
    [
        ("expired", "b", "its certificate has expired"),
        ("trusting", "b", "different authorities"),
        ("a", "b", "its certificate is not for orchestrator.dli"),
        (None, "b", "it does not use TLS"),
        # As for an agent that stays up beyond its certificate's last day.
        ("orchestrator", "expired", "rejected our certificate: the certificate expired on"),
        ("orchestrator", "both", "rejected our certificate: it trusts another authority"),
    ],
)
def test_a_dial_that_fails_in_the_handshake_gets_its_cause(tmp_path, server, client, cause):
    site = Site(None, tmp_path, "ab")
    site.forge(identity.ORCHESTRATOR)
    shutil.copytree(tmp_path / "foreign", tmp_path / "both")
    (tmp_path / "both/ca.pem").write_bytes(site.pems("a")[0] + site.pems("foreign")[0])
    with serving(server and site.pems(server)) as address:
        with pytest.raises(grpc.RpcError) as refused:
            first_answer(address, identity.ORCHESTRATOR, JOIN, site.credentials(client), pb.Hello())
        assert refused.value.code() == grpc.StatusCode.UNAVAILABLE
        authority, key, certificate = site.pems(client)
        ours = Credentials(tmp_path / client, authority, certificate, key, frozenset())
        assert cause in diagnose(Address.parse(address, ""), identity.ORCHESTRATOR, ours)


def test_good_credentials_are_not_blamed_whether_the_server_is_up_or_down(tmp_path):
    site = Site(None, tmp_path, "ab")
    ours = Credentials.load(tmp_path / "a")
    with serving(site.pems("orchestrator")) as address:
        assert diagnose(Address.parse(address, ""), identity.ORCHESTRATOR, ours) is None
    assert diagnose(Address.parse(address, ""), identity.ORCHESTRATOR, ours) is None


@contextmanager
def serving(pems):
    server, address = grpc.server(ThreadPoolExecutor(1)), free_address()
    if pems:
        authority, *pair = pems
        server.add_secure_port(address, grpc.ssl_server_credentials([tuple(pair)], authority, True))
    else:
        server.add_insecure_port(address)
    server.start()
    try:
        yield address
    finally:
        server.stop(0).wait()

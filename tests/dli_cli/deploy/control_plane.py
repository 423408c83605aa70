"""A real Kubernetes API server with its controllers, on loopback. It has no node."""

import json
import secrets
import subprocess
from contextlib import ExitStack, contextmanager

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tests.processes import free_address, wait_for

_CONTROLLERS = "job,statefulset,serviceaccount,garbagecollector,pvc-protection"


class ControlPlane:
    def __init__(self, home):
        self.home = home

    def attempt(self, *words):
        files = f"--kubeconfig={self.home}/config", f"--cache-dir={self.home}/cache"
        return subprocess.run(["kubectl", *files, *map(str, words)], capture_output=True, text=True)

    def kubectl(self, *words):
        """A warning, such as one of an unknown field or of pod security, counts as a failure."""
        done = self.attempt("--warnings-as-errors", *words)
        assert done.returncode == 0, f"{words}: {done.stderr}"
        return done.stdout

    def objects(self, kinds):
        items = json.loads(self.kubectl("get", kinds, "--output=json"))["items"]
        return {each["metadata"]["name"]: each for each in items}


@contextmanager
def control_plane(home):
    store, peers, api = (free_address() for _ in range(3))
    host, _, port = api.partition(":")
    token = secrets.token_hex(16)
    (home / "tokens").write_text(f"{token},admin,1,system:masters\n")
    (home / "key").write_bytes(
        ec.generate_private_key(ec.SECP256R1()).private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.TraditionalOpenSSL,
            serialization.NoEncryption(),
        )
    )
    # The server makes its own certificate.
    cluster = {"server": f"https://{api}", "certificate-authority": f"{home}/apiserver.crt"}
    config = {
        "clusters": [{"name": "test", "cluster": cluster}],
        "users": [{"name": "test", "user": {"token": token}}],
        "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
        "current-context": "test",
    }
    (home / "config").write_text(json.dumps(config))
    plane = ControlPlane(home)
    with ExitStack() as stack:

        def start(program, **flags):
            words = (f"--{name.replace('_', '-')}={value}" for name, value in flags.items())
            log = home / f"{program}.log"
            stack.callback(lambda: print(log.read_text()[-2000:]))
            with log.open("w") as file:
                process = subprocess.Popen([program, *words], cwd=home, stdout=file, stderr=file)
            stack.callback(process.wait)
            stack.callback(process.kill)

        start(
            "etcd",
            data_dir="etcd",
            listen_client_urls=f"http://{store}",
            advertise_client_urls=f"http://{store}",
            listen_peer_urls=f"http://{peers}",
            initial_advertise_peer_urls=f"http://{peers}",
            initial_cluster=f"default=http://{peers}",
        )
        start(
            "kube-apiserver",
            etcd_servers=f"http://{store}",
            bind_address=host,
            advertise_address=host,
            secure_port=port,
            endpoint_reconciler_type="none",
            cert_dir=home,
            token_auth_file="tokens",
            service_account_issuer=f"https://{api}",
            service_account_key_file="key",
            service_account_signing_key_file="key",
            service_cluster_ip_range="10.96.0.0/24",
        )
        wait_for(lambda: plane.attempt("get", "--raw=/readyz").stdout == "ok", "the API server")
        start(
            "kube-controller-manager",
            kubeconfig="config",
            controllers=_CONTROLLERS,
            leader_elect="false",
            secure_port=0,
        )
        wait_for(lambda: plane.objects("serviceaccount"), "the controllers")
        yield plane

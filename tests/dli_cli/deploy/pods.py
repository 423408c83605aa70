"""Runs the pods of Kubernetes manifests as plain containers, by Kubernetes's rules."""

import base64
import os
import re
import subprocess
from contextlib import contextmanager

import yaml

from tests.dli_cli.deploy.stack import unique_name
from tests.dli_cli.deploy.standins import run


def read_manifests(folder):
    files = sorted(folder.glob("*.yaml"))
    return [each for file in files for each in yaml.safe_load_all(file.read_text("utf-8"))]


def of_kind(manifests, *kinds):
    return {each["metadata"]["name"]: each for each in manifests if each["kind"] in kinds}


def expanded(words, environment=()):
    """`$(NAME)` is a variable's value, if there is one, and `$$` is a dollar sign."""
    values = dict(environment)
    pattern = re.compile(r"\$\$|\$\((\w+)\)")
    return [pattern.sub(lambda m: values.get(m[1], m[0]) if m[1] else "$", word) for word in words]


def dns_name(workload, manifests):
    """A pod has a name only under a headless Service that selects it."""
    template = workload["spec"]["template"]
    if workload["kind"] == "StatefulSet":
        host, domain = f"{workload['metadata']['name']}-0", workload["spec"]["serviceName"]
    else:
        host, domain = template["spec"]["hostname"], template["spec"]["subdomain"]
    service = of_kind(manifests, "Service")[domain]["spec"]
    assert service["clusterIP"] == "None"
    assert service["publishNotReadyAddresses"]
    assert service["selector"].items() <= template["metadata"]["labels"].items()
    return f"{host}.{domain}"


class Cluster:
    def __init__(self, manifests, scratch):
        self.manifests, self._scratch = manifests, scratch
        self.network = unique_name()
        self.containers = []

    def start(self, name, pod, alias=None):
        """Returns the container's name. Its port 7080 is published on loopback."""
        [container] = pod["containers"]
        security, own = pod["securityContext"], container["securityContext"]
        environment = [(each["name"], each["value"]) for each in container.get("env", ())]
        program, *arguments = expanded(
            container["command"] + container.get("args", []), environment
        )
        self.containers.append(f"{self.network}-{name}")
        run(
            *("docker", "run", "--detach", "--no-healthcheck", "--name", self.containers[-1]),
            *("--network", self.network, "--network-alias", alias or name),
            *("--publish", "127.0.0.1::7080"),
            f"--user={security['runAsUser']}:{security['runAsGroup']}",
            f"--read-only={str(own['readOnlyRootFilesystem']).lower()}",
            *(f"--cap-drop={each}" for each in own["capabilities"]["drop"]),
            *(f"--env={key}={value}" for key, value in environment),
            *(self._mount(name, pod, mount) for mount in container["volumeMounts"]),
            *("--entrypoint", program, container["image"], *arguments),
        )
        return self.containers[-1]

    def _mount(self, name, pod, mount):
        """Every volume belongs to root and to the pod's fsGroup."""
        volume = next((each for each in pod["volumes"] if each["name"] == mount["name"]), {})
        claim = volume.get("persistentVolumeClaim", {}).get("claimName")
        assert not claim or claim in of_kind(self.manifests, "PersistentVolumeClaim")
        folder = self._scratch / (claim or f"{mount['name']}-{name}")
        folder.mkdir(exist_ok=True)
        folder.chmod(0o2770)
        os.chown(folder, 0, pod["securityContext"]["fsGroup"])
        if secret := volume.get("secret"):
            data = of_kind(self.manifests, "Secret")[secret["secretName"]]["data"]
            for file, content in data.items():
                (folder / file).write_bytes(base64.b64decode(content))
                (folder / file).chmod(secret["defaultMode"])
        return f"--volume={folder}:{mount['mountPath']}:{'ro' if mount.get('readOnly') else 'rw'}"


@contextmanager
def cluster(manifests, scratch):
    scratch.mkdir()
    running = Cluster(manifests, scratch)
    run("docker", "network", "create", running.network)
    try:
        yield running
    finally:
        for container in running.containers:
            subprocess.run(["docker", "logs", "--tail=40", container])
            subprocess.run(["docker", "rm", "--force", container], capture_output=True)
        run("docker", "network", "rm", running.network)

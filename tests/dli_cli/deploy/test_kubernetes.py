"""The Kubernetes bundle on a real API server. With no node, the test reports for the pods."""

import json

import pytest

import dli
from dli_cli.deploy.kubernetes import write_kubernetes
from tests.dli_cli.deploy.control_plane import control_plane
from tests.processes import EXAMPLES, wait_for

_ALL = "job,statefulset,pod,service,secret,pvc"


def fail(plane, pod, status):
    """As a kubelet would say it."""
    container = {"name": "dli", "state": {"terminated": {"exitCode": status}}}
    patch = {"status": {"phase": "Failed", "containerStatuses": [container]}}
    plane.kubectl("patch", f"pod/{pod}", "--subresource=status", "--patch", json.dumps(patch))


@pytest.mark.kubernetes
def test_a_bundle_makes_its_pods_under_restricted_security_retries_and_is_deleted(tmp_path):
    bundle = tmp_path / "bundle"
    write_kubernetes(
        dli.load(EXAMPLES / "rooms.yaml"),
        bundle,
        workers=2,
        tls=True,
        requirements=None,
        image="dli",
    )
    with control_plane(tmp_path) as plane:
        levels = (f"pod-security.kubernetes.io/{mode}=restricted" for mode in ("enforce", "warn"))
        plane.kubectl("label", "namespace", "default", *levels)
        assert "violates PodSecurity" in plane.attempt("run", "plain", "--image=dli").stderr
        for _ in range(2):
            for path in (bundle / "manifests", bundle / "results.yaml"):
                plane.kubectl("apply", "--validate=strict", "--filename", path)

        # The orchestrator, two workers, the plant, and the pod for the results.
        wait_for(lambda: len(plane.objects("pod")) == 5, "the pods")
        claims, keys = plane.objects("pvc"), plane.objects("secret")
        volumes = [v for pod in plane.objects("pod").values() for v in pod["spec"]["volumes"]]
        for kind, key, made in (
            ("persistentVolumeClaim", "claimName", claims),
            ("secret", "secretName", keys),
        ):
            assert {volume[kind][key] for volume in volumes if kind in volume} == set(made)
            assert len(made) == 4

        [job] = plane.objects("job")

        def tries():
            return {name for name in plane.objects("pod") if name.startswith(job)}

        def reasons():
            conditions = plane.objects("job")[job]["status"].get("conditions", ())
            return [each["reason"] for each in conditions if each["type"] == "Failed"]

        [first] = tries()
        fail(plane, first, 1)
        [second] = wait_for(lambda: tries() - {first}, "another try")
        fail(plane, second, 2)
        assert wait_for(reasons, "the job's failure") == ["PodFailurePolicy"]

        run = job.removesuffix("-orchestrator")
        plane.kubectl("delete", _ALL, f"--selector=app.kubernetes.io/instance={run}")
        wait_for(lambda: set(plane.objects(_ALL)) <= {"kubernetes"}, "the deletion")

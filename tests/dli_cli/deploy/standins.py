"""Stand-ins for the public images, made from Debian's packages for an engine that cannot pull.

They take this machine's mirror, index and certificates when they are built, and are kept by tag.
"""

import platform
import shutil
import ssl
import subprocess
import sys
import tempfile
from pathlib import Path

# Raise a tag's number when its recipe changes.
PYTHON = "dli-standin-python:1"
PROMETHEUS = "dli-standin-prometheus:1"
GRAFANA = "dli-standin-grafana:1"

# The user, paths and entry point are those of prom/prometheus.
_PROMETHEUS = f"""
FROM {PYTHON}
COPY prometheus /usr/bin/
RUN install -d -o nobody /prometheus
USER nobody
WORKDIR /prometheus
ENTRYPOINT ["/bin/prometheus"]
"""
# Debian has no Grafana. This one only holds Grafana's mounts, as Grafana's user.
_GRAFANA = f"""
FROM {PYTHON}
USER 472
ENTRYPOINT ["python3", "-c", "import signal; signal.signal(15, lambda *_: 0); signal.pause()"]
"""


def run(*command, **options):
    """The command's output. A failure shows all that it printed."""
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, **options)
    assert done.returncode == 0, f"{command} gave {done.returncode}:\n{done.stdout}{done.stderr}"
    return done.stdout


def ensure():
    """Build those that are missing, and return the variables that select them."""
    present = run("docker", "images", "--format", "{{.Repository}}:{{.Tag}}").split()
    if PYTHON not in present:
        _bootstrap()
    if PROMETHEUS not in present:
        _derive(PROMETHEUS, _PROMETHEUS, shutil.which("prometheus"))
    if GRAFANA not in present:
        _derive(GRAFANA, _GRAFANA)
    return {
        "DLI_BASE_IMAGE": PYTHON,
        "DLI_PROMETHEUS_IMAGE": PROMETHEUS,
        "DLI_GRAFANA_IMAGE": GRAFANA,
    }


def _bootstrap():
    suite = platform.freedesktop_os_release()["VERSION_CODENAME"]
    targets = ("apt-get", "indextargets", "--no-release-info", "--format", "$(REPO_URI)")
    mirror = run(*targets, f"Release: {suite}", "Component: main").split()[0]
    with tempfile.TemporaryDirectory() as scratch:
        root, archive = Path(scratch, "root"), Path(scratch, "root.tar")
        packages = "--include=python3,python3-venv,python3-pip"
        run("debootstrap", "--variant=minbase", packages, suite, root, mirror)
        _configure_pip(root)
        bulk = ("./var/cache/apt", "./var/lib/apt/lists", "./usr/share/doc", "./usr/share/locale")
        run("tar", "-cf", archive, "-C", root, *(f"--exclude={path}" for path in bulk), ".")
        path = "ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin"
        run("docker", "import", "--change", path, "--change", "ENV LANG=C.UTF-8", archive, PYTHON)


def _configure_pip(root):
    shutil.copyfile(ssl.get_default_verify_paths().cafile, root / "etc/machine-ca.pem")
    lines = ["[global]", "cert = /etc/machine-ca.pem"]
    for setting in run(sys.executable, "-m", "pip", "config", "list").splitlines():
        key, _, value = setting.partition("=")
        if key.endswith(".index-url"):
            lines[2:] = [f"index-url = {value[1:-1]}"]
    (root / "etc/pip.conf").write_text("\n".join(lines) + "\n")


def _derive(tag, dockerfile, *files):
    with tempfile.TemporaryDirectory() as context:
        Path(context, "Dockerfile").write_text(dockerfile)
        for file in files:
            shutil.copy(file, context)
        run("docker", "build", "--tag", tag, context)


if __name__ == "__main__":
    ensure()

"""What the Compose and Kubernetes bundles share: the folder, the image's context, the templates."""

import hashlib
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import jinja2
import yaml

from dli.errors import InputError
from dli.inputs import read_text
from dli.scenario import Scenario
from dli_cli.bundled import bundled
from dli_cli.deploy.source import optional_needs, write_source

# Pulling an image and attaching a volume can put minutes between two containers' starts.
_JOIN_TIMEOUT_SECONDS = 600.0


@contextmanager
def staged(out: Path) -> Iterator[Path]:
    """A folder to fill. Its entries move into `out` at the end, unless one of them exists there."""
    try:
        with TemporaryDirectory(prefix="dli-bundle-") as scratch:
            yield Path(scratch)
            entries = sorted(Path(scratch).iterdir())
            for target in (out / entry.name for entry in entries):
                if os.path.lexists(target):
                    raise InputError(
                        "exists already, and nothing is ever overwritten; use another --out",
                        file=target,
                    )
            out.mkdir(parents=True, exist_ok=True)
            for entry in entries:
                shutil.move(entry, out / entry.name)
    except OSError as error:
        reason = error.strerror or error
        raise InputError(f"cannot be written ({reason})", file=out, key="--out") from None


def open_to_all(folder: Path) -> None:
    """Containers run as users of their own, whatever the umask of whoever wrote the files."""
    for path in (folder, *folder.rglob("*")):
        path.chmod(0o755 if path.is_dir() else 0o644)


def write_scenario(scenario: Scenario, folder: Path, timeout_seconds: float | None = None) -> None:
    """`timeout_seconds` is for a scenario that sets no `runtime.timeout` of its own."""
    runtime = scenario.spec.runtime
    if timeout_seconds and "timeout" not in runtime.model_fields_set:
        runtime = runtime.model_copy(update={"timeout": timeout_seconds})
    join_timeout = runtime.join_timeout or max(runtime.timeout, _JOIN_TIMEOUT_SECONDS)
    runtime = runtime.model_copy(update={"join_timeout": join_timeout})
    replace(scenario, spec=scenario.spec.model_copy(update={"runtime": runtime})).save(folder)
    open_to_all(folder)


def digest(folder: Path) -> str:
    """Twelve hexadecimal digits that follow the names and the content of the folder's files."""
    whole = hashlib.sha256()
    for path in sorted(filter(Path.is_file, folder.rglob("*"))):
        with path.open("rb") as file:
            whole.update(bytes(path.relative_to(folder)))
            whole.update(hashlib.file_digest(file, "sha256").digest())
    return whole.hexdigest()[:12]


def write_image(scenario: Scenario, folder: Path, requirements: Path | None) -> None:
    """A context for deploy/Dockerfile."""
    write_source(folder)
    shutil.copyfile(bundled("deploy") / "Dockerfile", folder / "Dockerfile")
    (folder / "requirements.txt").write_text(requirements_of(scenario, requirements), "utf-8")
    open_to_all(folder)


def requirements_of(scenario: Scenario, file: Path | None) -> str:
    """The user's `file`, and those of dli's extras that the scenario's code imports."""
    return _requirements(file) + "".join(f"{name}\n" for name in optional_needs(scenario))


def _requirements(file: Path | None) -> str:
    if file is None:
        return "# Packages that the problem imports, one per line. They are installed with dli.\n"
    lines = read_text(file).splitlines()
    for number, line in enumerate(lines, start=1):
        if line.strip().startswith(_LOCAL) or "file:" in line.partition("#")[0]:
            raise InputError(
                f"line {number}, {line.strip()!r}, names a file that the image will not have; "
                "list packages by name or URL",
                file=file,
                key="--requirements",
            )
    return "".join(f"{line}\n" for line in lines)


_LOCAL = (".", "/", "~", "-r", "--requirement", "-c", "--constraint", "-e .", "-e /")


def render(template: str, **values: object) -> str:
    """A template under deploy/. A value that holds a user's text must pass the `text` filter."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(bundled("deploy")),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters["text"] = _text
    return environment.get_template(template).render(values)


def _text(value: str) -> str:
    """Quoted for YAML. Compose and Kubernetes both expand `$`, and both read `$$` as the sign."""
    escaped = value.replace("$", "$$")
    return yaml.dump(escaped, default_style='"', width=sys.maxsize, allow_unicode=True).rstrip()

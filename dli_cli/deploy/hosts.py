"""`dli deploy hosts`: a folder for each machine that the agents' addresses name."""

import ipaddress
import re
import shlex
import shutil
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from dli.errors import InputError, listing
from dli.runtime.address import PLANT_PORT, Address
from dli.scenario import Scenario
from dli_cli.bundled import bundled
from dli_cli.deploy import bundle
from dli_cli.deploy.members import AGENT_PORT, HTTP_PORT, ORCHESTRATOR_PORT, place, slug
from dli_cli.deploy.source import write_source


@dataclass(frozen=True)
class Process:
    """The agents that share an address, or with none, the orchestrator or the plant."""

    name: str
    address: Address
    agents: tuple[int, ...] = ()

    @property
    def command(self) -> str:
        return "agent" if self.agents else self.name

    @property
    def folder_flag(self) -> str:
        return "--out" if self.command == "orchestrator" else "--state"

    @property
    def folder(self) -> str:
        return "run" if self.command == "orchestrator" else "state"

    @property
    def listen(self) -> Address:
        """Every interface, since the address that others dial may be a name or a router's."""
        if _is_loopback(self.address.host):
            return self.address
        return self.address._replace(host="::" if ":" in self.address.host else "0.0.0.0")


def write_hosts(scenario: Scenario, out: Path, *, orchestrator: str | None, tls: bool) -> list[str]:
    """Write the bundle, and return lines to print."""
    groups = _groups(scenario)
    leader = _leader(scenario, groups, orchestrator)
    plant = _plant(scenario, leader, groups)
    everyone = [leader, *filter(None, [plant]), *groups]
    _refuse_mixed_reach(scenario, everyone)
    hosts = defaultdict(list)
    for process in everyone:
        hosts[process.address.host].append(process)
    with bundle.staged(out) as folder:
        for host, processes in hosts.items():
            _write_host(scenario, processes, leader, plant, folder / folder_of(host), tls)
        if tls:
            _write_keys(scenario, everyone, folder)
    lines = [f"wrote a folder for each host to {out}. Copy it there, run ./install.sh, and start:"]
    for host, processes in hosts.items():
        lines.append(f"  {folder_of(host)}: {', '.join(f'./{p.name}.sh' for p in processes)}")
    lines.append("README.txt in each folder covers systemd and sweeps")
    if tls:
        lines.append(f"{out / 'authority'} can issue any certificate: keep it private")
    return lines


def folder_of(host: str) -> str:
    # scp and rsync would take a colon for the end of a host's name.
    return f"host-{re.sub('[:%]', '-', host)}"


def _groups(scenario: Scenario) -> list[Process]:
    if missing := [agent.id for agent in scenario.agents if not agent.address]:
        raise InputError(
            f"no address for {listing(map(repr, missing))}; list each agent as in "
            f'{{id: north, address: "north.example:{AGENT_PORT}"}}',
            file=scenario.path,
            key="agents",
        )
    sharing = defaultdict(list)
    for number, agent in enumerate(scenario.agents):
        key = f"agents.{number}.address"
        sharing[_dialable(agent.address or "", key, AGENT_PORT)].append(number)
    alone = place(scenario, None)
    return [Process(alone[group[0]].name, at, tuple(group)) for at, group in sharing.items()]


def _leader(scenario: Scenario, groups: Sequence[Process], given: str | None) -> Process:
    address = groups[0].address._replace(port=ORCHESTRATOR_PORT)
    if given is not None:
        address = _dialable(given, "--orchestrator", ORCHESTRATOR_PORT)
    _require_free(scenario, address, groups, "--orchestrator")
    return Process("orchestrator", address)


def _plant(scenario: Scenario, leader: Process, groups: Sequence[Process]) -> Process | None:
    """By default on the orchestrator's host."""
    if not (scenario.plant and scenario.has_plant_process):
        return None
    address = leader.address._replace(port=PLANT_PORT)
    if scenario.plant.spec.address:
        address = _dialable(scenario.plant.spec.address, "plant.address", PLANT_PORT)
    _require_free(scenario, address, [leader, *groups], "plant.address")
    return Process("plant", address)


def _require_free(
    scenario: Scenario, address: Address, others: Sequence[Process], key: str
) -> None:
    for other in others:
        if other.address == address:
            raise InputError(
                f"{address} is the address of {_who(scenario, other)}; name another port", key=key
            )


def _dialable(text: str, key: str, default_port: int) -> Address:
    """With the host in one spelling, so that agents on the same host are found together."""
    host, port = Address.parse(text, key, default_port)
    try:
        address = Address(str(ipaddress.ip_address(host)), port)
    except ValueError:
        address = Address(host.lower(), port)
        if not re.fullmatch(r"(\w[\w-]*\.)*[\w-]*[a-z][\w-]*\.?", address.host):
            raise InputError(f"{host!r} is not a host name or IP address", key=key) from None
    if address.is_wildcard or not port:
        raise InputError(f"{text!r} cannot be dialled; give the host and its port", key=key)
    return address


def _is_loopback(host: str) -> bool:
    """By its spelling alone: names need not resolve where the bundle is written."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _refuse_mixed_reach(scenario: Scenario, processes: Sequence[Process]) -> None:
    kinds = {_is_loopback(process.address.host): process for process in processes}
    if len(kinds) > 1:
        far, near = (f"{_who(scenario, kinds[k])} at {kinds[k].address}" for k in (False, True))
        raise InputError(
            f"{far} cannot reach {near}, which is loopback; give every process an address that "
            "the other hosts can dial",
            file=scenario.path,
        )


def _who(scenario: Scenario, process: Process) -> str:
    return listing(map(repr, scenario.graph.names(process.agents)), 3) or f"the {process.name}"


def _write_host(
    scenario: Scenario,
    processes: Sequence[Process],
    leader: Process,
    plant: Process | None,
    folder: Path,
    tls: bool,
) -> None:
    run = f"dli-{slug(scenario.name) or 'run'}"
    shared = {"run": run, "home": f"/opt/{run}", "tls": tls}
    write_source(folder / "source")
    bundle.write_scenario(scenario, folder / "scenario")
    shutil.copyfile(bundled("deploy") / "hosts/install.sh", folder / "install.sh")
    host, leads = processes[0].address.host, leader in processes
    texts = {
        "requirements.txt": bundle.requirements_of(scenario, None),
        "README.txt": bundle.render(
            "hosts/README.txt.j2", host=host, processes=processes, leads=leads, **shared
        ),
    }
    for process in processes:
        texts[f"{process.name}.sh"] = _script(
            process.command, _flags(scenario, process, leader, plant), process, tls
        )
        unit = bundle.render("hosts/unit.service.j2", process=process, **shared)
        texts[f"{run}-{process.name}.service"] = unit
    if leads:
        texts["sweep.sh"] = _script("sweep", [], leader, tls)
    for name, text in texts.items():
        (folder / name).write_text(text, encoding="utf-8")
    bundle.open_to_all(folder)
    for script in folder.glob("*.sh"):
        script.chmod(0o755)


def _flags(
    scenario: Scenario, process: Process, leader: Process, plant: Process | None
) -> list[str]:
    """Quoted for the shell. Joined by `=`, an id that starts with a dash cannot pass for a flag."""
    flags = [f"--http=127.0.0.1:{HTTP_PORT}"] if process == leader else []
    if process.agents:
        flags = [f"--id={name}" for name in scenario.graph.names(process.agents)]
        flags += [f"--orchestrator={leader.address}", f"--advertise={process.address}"]
        flags += [f"--plant={plant.address}"] if plant else []
    return [*map(shlex.quote, flags), f'{process.folder_flag}="$here/{process.folder}"']


def _script(command: str, flags: Sequence[str], process: Process, tls: bool) -> str:
    listen = shlex.quote(f"--listen={process.listen}")
    security = f'--tls="$here/tls/{process.name}"' if tls else "--insecure"
    return bundle.render("hosts/start.sh.j2", command=command, arguments=[*flags, listen, security])


def _write_keys(scenario: Scenario, everyone: Sequence[Process], out: Path) -> None:
    from dli_cli.deploy.certificates import issue

    groups = [process for process in everyone if process.agents]
    with TemporaryDirectory() as scratch:
        issued = issue(scenario, [group.agents for group in groups], Path(scratch))
        shutil.move(issued.authority, out / "authority")
        (out / "authority/.gitignore").write_text("*\n")
        keys = issued.by_name([group.name for group in groups])
        for process in everyone:
            home = out / folder_of(process.address.host) / "tls"
            home.mkdir(mode=0o700, exist_ok=True)
            (home / ".gitignore").write_text("*\n")
            shutil.move(keys.pop(process.name), home / process.name)
        # What is left is for a plant that another program serves.
        for name, folder in keys.items():
            shutil.move(folder, out / f"{name}-tls")
            (out / f"{name}-tls/.gitignore").write_text("*\n")

import shutil
import ssl
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from typer.testing import CliRunner

from dli.errors import InputError
from dli.runtime import identity
from dli.wire.tls import Credentials
from dli_cli.deploy.certificates import issue
from dli_cli.main import build_app
from tests.scenarios import scenario, scenario_file


def certs(*arguments):
    app = build_app("certs")
    result = CliRunner().invoke(app, ["certs", *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def shake_hands(client, server, name):
    """Under OpenSSL's strict rules, which Python 3.13 applies by default."""
    there, back = ssl.MemoryBIO(), ssl.MemoryBIO()
    dialling, serving = map(ssl.SSLContext, (ssl.PROTOCOL_TLS_CLIENT, ssl.PROTOCOL_TLS_SERVER))
    for context, folder in ((dialling, client), (serving, server)):
        context.verify_mode = ssl.CERT_REQUIRED
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        context.load_verify_locations(folder / "ca.pem")
        context.load_cert_chain(folder / "cert.pem", folder / "key.pem")
    ends = dialling.wrap_bio(back, there, False, name), serving.wrap_bio(there, back, True)
    for end in ends * 3:
        with suppress(ssl.SSLWantReadError):
            end.do_handshake()
    return {name for _, name in ends[1].getpeercert()["subjectAltName"]}


def test_a_group_serves_and_dials_under_each_of_its_ids_and_no_other(tmp_path):
    issued = issue(scenario(), [[0, 2], [1]], tmp_path)
    a, b, c = map(identity.of_agent, "abc")
    assert shake_hands(issued.groups[0], issued.orchestrator, identity.ORCHESTRATOR) == {a, c}
    for name in (a, c):
        assert shake_hands(issued.groups[1], issued.groups[0], name) == {b}
    with pytest.raises(ssl.SSLCertVerificationError, match="mismatch"):
        shake_hands(issued.groups[1], issued.groups[0], b)


def test_keys_are_private_and_all_different(tmp_path):
    issue(scenario(), [[0], [1], [2]], tmp_path)
    keys = list(tmp_path.glob("*/key.pem"))
    assert len({key.read_bytes() for key in keys}) == 5
    assert {key.stat().st_mode & 0o777 for key in keys} == {0o600}


def test_a_certificate_is_backdated_lasts_its_days_and_certifies_nobody(tmp_path):
    certs(scenario_file(tmp_path), "--out", tmp_path / "tls", "--days", 7)
    leaf = x509.load_pem_x509_certificate((tmp_path / "tls/agent-a/cert.pem").read_bytes())
    now = datetime.now(UTC)
    assert leaf.not_valid_before_utc < now - timedelta(days=1)
    assert abs(leaf.not_valid_after_utc - now - timedelta(days=7)) < timedelta(minutes=10)
    assert leaf.public_key().curve.name == "secp256r1"
    assert not leaf.extensions.get_extension_for_class(x509.BasicConstraints).value.ca


def test_any_id_gets_a_folder_of_its_own_inside_out(tmp_path):
    ids = ["../up", "Up", "authority", "東京", "x" * 64]
    path = scenario_file(tmp_path, [1] * 5, agents=ids)
    lines = certs(path, "--out", tmp_path / "tls").splitlines()
    for name, line in zip(ids, lines[1:], strict=False):
        folder, holder = line.split(": for ")
        assert holder == repr(name)
        assert (tmp_path / folder).parent == tmp_path / "tls"
        assert Credentials.load(tmp_path / folder).names == {identity.of_agent(name)}
    assert len(list((tmp_path / "tls").iterdir())) == 7


def test_credentials_issued_again_work_with_the_old_ones(tmp_path):
    path, old, new = scenario_file(tmp_path), tmp_path / "old", tmp_path / "new"
    certs(path, "--out", old)
    certs(path, "--out", new, "--authority", old / "authority", "--workers", 1)
    assert sorted(entry.name for entry in new.iterdir()) == ["orchestrator", "worker-0"]
    names = shake_hands(new / "worker-0", old / "orchestrator", identity.ORCHESTRATOR)
    assert names == set(map(identity.of_agent, "abc"))


def test_nothing_is_overwritten_or_half_written(tmp_path):
    issue(scenario(), [[0, 1, 2]], tmp_path)
    shutil.rmtree(tmp_path / "authority")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.pem")}
    with pytest.raises(InputError, match="exists already"):
        issue(scenario(), [[0, 1, 2]], tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.pem")} == before


@pytest.mark.parametrize(
    ("folder", "days", "fault"),
    [
        ("absent", 1, "cannot read"),
        ("orchestrator", 1, "is not the elliptic-curve key of ca.pem"),
        ("authority", 5000, "5,000 days outlast the authority"),
    ],
)
def test_an_authority_that_cannot_issue_is_refused(tmp_path, folder, days, fault):
    issue(scenario(), [], tmp_path)
    with pytest.raises(InputError, match=fault):
        issue(scenario(), [], tmp_path / "new", days=days, authority=tmp_path / folder)
    assert not (tmp_path / "new").exists()

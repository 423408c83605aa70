"""An authority, and from it the credentials of each process of a run."""

import secrets
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from dli.errors import InputError
from dli.runtime import identity
from dli.scenario import Scenario
from dli.wire.tls import AUTHORITY, CERTIFICATE, KEY
from dli_cli.deploy.bundle import staged

DAYS = 365
# A host whose clock is behind, or in the wrong time zone, must not refuse a new certificate.
_BACKDATED = timedelta(days=2)
# The authority outlives what it first issues by this much, so that it can issue again.
_RENEWABLE = timedelta(days=3650)


@dataclass(frozen=True)
class Issued:
    """Folders for `--tls`, and the folder of the authority's key, which no process needs."""

    orchestrator: Path
    groups: list[Path]
    authority: Path
    expires: datetime
    plant: Path | None = None

    def by_name(self, group_names: Sequence[str]) -> dict[str, Path]:
        """Each process's folder."""
        groups = dict(zip(group_names, self.groups, strict=True))
        plant = {"plant": self.plant} if self.plant else {}
        return {"orchestrator": self.orchestrator, **plant, **groups}


@dataclass(frozen=True, repr=False)
class Authority:
    certificate: x509.Certificate
    key: ec.EllipticCurvePrivateKey

    @classmethod
    def create(cls, expires: datetime) -> "Authority":
        key = ec.generate_private_key(ec.SECP256R1())
        name = _name(f"dli authority {secrets.token_hex(4)}")
        draft = _draft(name, key, expires, is_authority=True).issuer_name(name)
        return cls(draft.sign(key, hashes.SHA256()), key)

    @classmethod
    def load(cls, folder: Path) -> "Authority":
        way_out = "give the authority/ folder that dli wrote"
        try:
            certificate = x509.load_pem_x509_certificate((folder / AUTHORITY).read_bytes())
            key = serialization.load_pem_private_key((folder / KEY).read_bytes(), None)
        except OSError as error:
            fault = f"cannot read {error.filename} ({error.strerror})"
        except (ValueError, TypeError, UnsupportedAlgorithm):
            fault = f"{folder} does not hold a certificate and an unencrypted key, in PEM"
        else:
            fits = key.public_key() == certificate.public_key()
            if fits and isinstance(key, ec.EllipticCurvePrivateKey):
                return cls(certificate, key)
            fault = f"{folder / KEY} is not the elliptic-curve key of {AUTHORITY}"
        raise InputError(f"{fault}; {way_out}", key="--authority")

    def save(self, folder: Path) -> None:
        _write_folder(folder, self.key, {AUTHORITY: self.certificate})

    def certify(self, names: Iterable[str], folder: Path, expires: datetime) -> None:
        """Write a folder for `--tls`, for a process that serves and dials under these DNS names."""
        key = ec.generate_private_key(ec.SECP256R1())
        uses = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key())
        certificate = (
            _draft(_name("dli process"), key, expires, is_authority=False)
            .issuer_name(self.certificate.subject)
            .add_extension(x509.SubjectAlternativeName(map(x509.DNSName, names)), critical=False)
            .add_extension(x509.ExtendedKeyUsage(uses), critical=False)
            .add_extension(issuer, critical=False)
            .sign(self.key, hashes.SHA256())
        )
        _write_folder(folder, key, {AUTHORITY: self.certificate, CERTIFICATE: certificate})


def issue(
    scenario: Scenario,
    groups: Sequence[Sequence[int]],
    out: Path,
    *,
    folders: Sequence[str] | None = None,
    days: int = DAYS,
    authority: Path | None = None,
) -> Issued:
    """Write credentials for the orchestrator, the plant and each group of agent numbers.

    `folders` names the groups' folders. A new authority is made unless one's folder is given.
    """
    folders = folders or [f"group-{number}" for number in range(len(groups))]
    expires = datetime.now(UTC) + timedelta(days=days)
    signer = Authority.load(authority) if authority else Authority.create(expires + _RENEWABLE)
    if expires > signer.certificate.not_valid_after_utc:
        raise InputError(
            f"{days:,} days outlast the authority, which ends on "
            f"{signer.certificate.not_valid_after_utc:%Y-%m-%d}; ask for fewer",
            key="--days",
        )
    with staged(out) as scratch:
        if authority is None:
            signer.save(scratch / "authority")
        signer.certify([identity.ORCHESTRATOR], scratch / "orchestrator", expires)
        if scenario.plant:
            signer.certify([identity.PLANT], scratch / "plant", expires)
        for folder, group in zip(folders, groups, strict=True):
            names = identity.of_group(scenario.graph.names(sorted(group)))
            signer.certify(names, scratch / folder, expires)
    written = [out / folder for folder in folders]
    plant = out / "plant" if scenario.plant else None
    return Issued(out / "orchestrator", written, authority or out / "authority", expires, plant)


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text)])


def _draft(
    subject: x509.Name, key: ec.EllipticCurvePrivateKey, expires: datetime, *, is_authority: bool
) -> x509.CertificateBuilder:
    usage = x509.KeyUsage(
        digital_signature=not is_authority,
        key_cert_sign=is_authority,
        crl_sign=is_authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    constraints = x509.BasicConstraints(is_authority, 0 if is_authority else None)
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(datetime.now(UTC) - _BACKDATED)
        .not_valid_after(expires)
        .add_extension(constraints, critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _write_folder(
    folder: Path, key: ec.EllipticCurvePrivateKey, certificates: dict[str, x509.Certificate]
) -> None:
    pem = serialization.Encoding.PEM
    folder.mkdir(mode=0o700)
    for name, certificate in certificates.items():
        (folder / name).write_bytes(certificate.public_bytes(pem))
    (folder / KEY).touch(mode=0o600)
    (folder / KEY).write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )

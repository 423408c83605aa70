"""Mutual TLS: a process's credentials, and the cause when a handshake fails."""

import socket
import ssl
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import grpc

from dli.errors import InputError
from dli.runtime.address import Address
from dli.runtime.identity import names_fit

AUTHORITY, CERTIFICATE, KEY = "ca.pem", "cert.pem", "key.pem"
_PROBE_SECONDS = 3.0


@dataclass(frozen=True, repr=False)
class Credentials:
    """The three files that `dli certs` writes for one process."""

    folder: Path
    authority: bytes
    certificate: bytes
    key: bytes
    names: frozenset[str]

    @classmethod
    def load(cls, folder: Path) -> "Credentials":
        """Raises InputError for credentials that no peer would accept."""
        try:
            pems = [(folder / name).read_bytes() for name in (AUTHORITY, CERTIFICATE, KEY)]
        except OSError as error:
            raise InputError(
                f"cannot read {error.filename} ({error.strerror}); give this process's folder "
                "from `dli certs`",
                key="--tls",
            ) from None
        try:
            return cls(folder, pems[0], pems[1], pems[2], _checked_names(*pems))
        except ValueError as error:
            raise InputError(f"{error}; issue new ones with `dli certs`", file=folder) from None

    def for_server(self) -> grpc.ServerCredentials:
        pair = (self.key, self.certificate)
        return grpc.ssl_server_credentials([pair], self.authority, require_client_auth=True)

    def for_channel(self) -> grpc.ChannelCredentials:
        return grpc.ssl_channel_credentials(self.authority, self.key, self.certificate)


def _checked_names(authority_pem: bytes, certificate_pem: bytes, key_pem: bytes) -> frozenset[str]:
    from cryptography import exceptions, x509
    from cryptography.hazmat.primitives.serialization import load_pem_private_key

    try:
        authorities = x509.load_pem_x509_certificates(authority_pem)
        chain = x509.load_pem_x509_certificates(certificate_pem)
        key = load_pem_private_key(key_pem, None)
        names = chain[0].extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except (ValueError, TypeError, x509.ExtensionNotFound):
        raise ValueError(
            "these are not a certificate with names and an unencrypted key, in PEM"
        ) from None
    if key.public_key() != chain[0].public_key():
        raise ValueError(f"{KEY} is not the key of {CERTIFICATE}")
    now = datetime.now(UTC)
    if now > chain[0].not_valid_after_utc:
        raise ValueError(f"the certificate expired on {chain[0].not_valid_after_utc:%Y-%m-%d}")
    if now < chain[0].not_valid_before_utc:
        raise ValueError(f"the certificate is not valid yet; this host's clock says {now:%Y-%m-%d}")
    for authority in authorities:
        try:
            chain[-1].verify_directly_issued_by(authority)
        except (ValueError, exceptions.InvalidSignature):
            continue
        return frozenset(names.get_values_for_type(x509.DNSName))
    raise ValueError(f"the certificate is from another authority than {AUTHORITY}")


def diagnose(address: Address, identity: str, credentials: Credentials | None) -> str | None:
    """Shake hands once more with Python's own TLS, which says why it fails where gRPC doesn't."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.set_alpn_protocols(["h2"])
    try:
        if credentials:
            context.load_verify_locations(cadata=credentials.authority.decode())
            context.load_cert_chain(credentials.folder / CERTIFICATE, credentials.folder / KEY)
        # Twice, since a server that is just stopping may hang up once.
        if all(_hangs_up(context, address, identity) for _ in range(2)):
            return _own_fault(credentials)
    except ssl.SSLCertVerificationError as error:
        if not credentials:
            return "it requires a certificate, and this process has none; add --tls DIR"
        return _distrust(error.verify_message, identity)
    except ssl.SSLError as error:
        if credentials and "ALERT" in str(error.reason):
            return _own_fault(credentials)
        if credentials and error.reason in ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE"):
            return "it does not use TLS, and this process does; give --tls to all or to none"
    except OSError:
        pass
    return None


def _hangs_up(context: ssl.SSLContext, address: Address, identity: str) -> bool:
    """gRPC sends no alert for a certificate that it refuses: it closes after the handshake."""
    with (
        socket.create_connection(address, _PROBE_SECONDS) as plain,
        context.wrap_socket(plain, server_hostname=identity) as secured,
    ):
        try:
            return not secured.recv(1)
        except ConnectionResetError:
            return True


def _own_fault(credentials: Credentials | None) -> str:
    """Credentials that were good when they were loaded may have expired since."""
    refusal = "it rejected our certificate"
    if credentials and not names_fit(credentials.names):
        return (
            f"{refusal}: it lists {len(credentials.names):,} agents, too many for a handshake; "
            "issue a shorter one with this version's `dli certs`"
        )
    try:
        if credentials:
            _checked_names(credentials.authority, credentials.certificate, credentials.key)
    except ValueError as error:
        return f"{refusal}: {error}; issue new ones with `dli certs`"
    return (
        f"{refusal}: it trusts another authority, or by its clock the certificate is not valid; "
        f"compare the hosts' {AUTHORITY} and dates"
    )


def _distrust(verdict: str, identity: str) -> str:
    if "expired" in verdict:
        return "its certificate has expired; issue new ones with `dli certs`"
    if "not yet valid" in verdict:
        return "its certificate is not valid yet; check this host's clock"
    if "mismatch" in verdict.lower():
        return f"its certificate is not for {identity}"
    return "its certificate and ours are from different authorities; take all from one `dli certs`"

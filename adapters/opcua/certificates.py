"""Make and load our application certificate, and decide which servers to trust.

A certificate is only ever made on request. One that renewed itself would lock us out of every
server that trusted the old one.
"""

import os
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from pathlib import Path
from urllib.parse import urlsplit

from asyncua.crypto.cert_gen import generate_private_key, generate_self_signed_app_certificate
from asyncua.crypto.truststore import TrustStore
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey
from cryptography.x509.oid import ExtendedKeyUsageOID
from cryptography.x509.verification import Store, VerificationError

from adapters.opcua.address import Endpoint
from twin.errors import InputError

WARNING_BEFORE_EXPIRY = timedelta(days=60)
_PEM = b"-----BEGIN"
_CERTIFICATES = (".der", ".pem", ".crt")


@dataclass(frozen=True)
class Identity:
    """Our application certificate with its private key."""

    certificate: x509.Certificate
    key: RSAPrivateKey


def make_certificate(certificate_file: Path, key_file: Path, host: str, days: int) -> None:
    """Write a new self-signed certificate, and a key that only its owner can read.

    An existing key file is never overwritten.
    """
    key = generate_private_key()
    names = [x509.UniformResourceIdentifier(f"urn:{host}:hydrohelm"), x509.DNSName(host)]
    uses = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
    subject = f"Hydrohelm@{host}"[:64]
    certificate = generate_self_signed_app_certificate(key, subject, {}, names, uses, days)
    secret = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    with os.fdopen(os.open(key_file, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.write(secret)
    save_certificate(certificate, certificate_file)


def save_certificate(certificate: x509.Certificate, path: Path) -> None:
    """Write a certificate in the form that the file's suffix calls for."""
    path.write_bytes(encoded_for(path, certificate))


def encoded_for(path: Path, certificate: x509.Certificate) -> bytes:
    """Encode a certificate as PEM for a path that ends in .pem, and as DER for any other."""
    is_pem = path.suffix.lower() == ".pem"
    encoding = serialization.Encoding.PEM if is_pem else serialization.Encoding.DER
    return certificate.public_bytes(encoding)


def load_certificate(path: Path) -> x509.Certificate:
    """Read a certificate in DER or PEM form. Raises InputError for anything else."""
    content = _content(path)
    load = x509.load_pem_x509_certificate if _PEM in content else x509.load_der_x509_certificate
    try:
        return load(content)
    except ValueError as error:
        raise InputError(f"{path}: this is not a certificate in DER or PEM form") from error


def load_identity(certificate_file: Path, key_file: Path) -> Identity:
    """Read our certificate and key. Raises InputError unless they match and suit OPC UA."""
    certificate, content = load_certificate(certificate_file), _content(key_file)
    is_pem = _PEM in content
    load = serialization.load_pem_private_key if is_pem else serialization.load_der_private_key
    try:
        key = load(content, None)
    except (TypeError, ValueError) as error:
        raise InputError(f"{key_file}: this is not a private key without a passphrase") from error
    if not isinstance(key, RSAPrivateKey) or key.public_key() != certificate.public_key():
        raise InputError(f"{key_file}: this is not the RSA key of {certificate_file}")
    if not application_uri(certificate):
        raise InputError(f"{certificate_file}: OPC UA needs a URI among its alternative names")
    return Identity(certificate, key)


def application_uri(certificate: x509.Certificate) -> str:
    """Return the URI among a certificate's alternative names, or ""."""
    names = _alternative_names(certificate)
    return next(iter(names.get_values_for_type(x509.UniformResourceIdentifier)), "")


def _alternative_names(certificate: x509.Certificate) -> x509.SubjectAlternativeName:
    try:
        return certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except x509.ExtensionNotFound:
        return x509.SubjectAlternativeName([])


def thumbprint(certificate: x509.Certificate) -> str:
    """Return a certificate's SHA-1 hash, which is what OPC UA servers display."""
    return certificate.fingerprint(hashes.SHA1()).hex().upper()


def fingerprint(certificate: x509.Certificate) -> str:
    """Return a certificate's SHA-256 hash."""
    return certificate.fingerprint(hashes.SHA256()).hex().upper()


def expiry_warning(certificate: x509.Certificate, now: datetime) -> str:
    """Say when a certificate expires or expired, or return "" if over 60 days are left."""
    end = certificate.not_valid_after_utc
    if end - now > WARNING_BEFORE_EXPIRY:
        return ""
    return f"{'expires' if now < end else 'expired'} on {end:%Y-%m-%d}"


def distrust(certificate: x509.Certificate, endpoint: Endpoint) -> str:
    """Say why a server's certificate is not accepted, or return "" if it is."""
    start, end = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    if not start <= datetime.now(UTC) <= end:
        return f"is only valid from {start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M} UTC"
    if pinned := endpoint.server_certificate:
        return "" if load_certificate(pinned) == certificate else f"is not the one in {pinned}"
    if not (folder := endpoint.trust_list):
        return "is unknown, since none is pinned with server_certificate and there is no trust list"
    if _is_revoked(certificate, folder):
        return "has been revoked"
    store = TrustStore([], [])
    if trusted := [load_certificate(path) for path in _files(folder, *_CERTIFICATES)]:
        if certificate in trusted:
            return ""
        verifier = store.policy_builder.store(Store(trusted)).build_client_verifier()
        with suppress(VerificationError):
            verifier.verify(certificate, [])
            return _other_host(certificate, urlsplit(endpoint.url).hostname or "")
    return f"is not in the trust list {folder}, nor signed by one that is"


def known(endpoint: Endpoint) -> list[x509.Certificate]:
    """Return the pinned certificate, or else the servers' valid certificates in the trust list."""
    if endpoint.server_certificate:
        return [load_certificate(endpoint.server_certificate)]
    files = _files(endpoint.trust_list, *_CERTIFICATES) if endpoint.trust_list else ()
    held = map(load_certificate, files)
    return [each for each in held if application_uri(each) and not distrust(each, endpoint)]


def _other_host(certificate: x509.Certificate, host: str) -> str:
    """Say why a certificate is not this host's, or return "" if it is.

    An authority signs for many machines, and any of them could otherwise pose as this one.
    """
    names = _alternative_names(certificate)
    hosts = [*names.get_values_for_type(x509.DNSName), *names.get_values_for_type(x509.IPAddress)]
    with suppress(ValueError):
        host = str(ip_address(host))
    if host in (str(each).lower() for each in hosts):
        return ""
    return (
        f"is signed by a trusted authority, but not for {host}; use a name that it lists in `url`, "
        "or add the certificate itself to the trust list"
    )


def _is_revoked(certificate: x509.Certificate, folder: Path) -> bool:
    for path in _files(folder, ".crl"):
        content = _content(path)
        try:
            revoked = (x509.load_pem_x509_crl if _PEM in content else x509.load_der_x509_crl)(
                content
            )
        except ValueError as error:
            raise InputError(f"{path}: this is not a revocation list") from error
        entry = revoked.get_revoked_certificate_by_serial_number(certificate.serial_number)
        if revoked.issuer == certificate.issuer and entry is not None:
            return True
    return False


def _files(folder: Path, *suffixes: str) -> list[Path]:
    return sorted(path for path in folder.glob("*") if path.suffix.lower() in suffixes)


def _content(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; see `hydrohelm cert --help`") from error

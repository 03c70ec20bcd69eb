from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from adapters.opcua.address import Endpoint
from adapters.opcua.certificates import distrust, load_identity, save_certificate
from adapters.opcua.link import OpcLink
from daemon.cli import main
from twin.errors import InputError

TODAY = datetime.now(UTC)
HERE = x509.IPAddress(ip_address("127.0.0.1"))


@pytest.fixture(scope="module")
def keys():
    return {name: rsa.generate_private_key(65537, 2048) for name in ("authority", "plc")}


def issue(keys, subject, issuer, signer=None, days=10, host=HERE):
    return (
        x509.CertificateBuilder()
        .subject_name(x509.Name.from_rfc4514_string(f"CN={subject}"))
        .issuer_name(x509.Name.from_rfc4514_string(f"CN={issuer}"))
        .public_key(keys[subject].public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(TODAY - timedelta(days=100))
        .not_valid_after(TODAY + timedelta(days=days))
        .add_extension(x509.BasicConstraints(subject == "authority", None), True)
        .add_extension(x509.SubjectAlternativeName([host]), False)
        .sign(keys[signer or issuer], hashes.SHA256())
    )


@pytest.fixture
def trusting(keys, tmp_path):
    save_certificate(issue(keys, "authority", "authority"), tmp_path / "authority.pem")
    return Endpoint("opc.tcp://127.0.0.1:1", trust_list=tmp_path)


def test_a_trusted_authority_vouches_only_for_what_it_signed(keys, trusting):
    assert distrust(issue(keys, "plc", "authority"), trusting) == ""
    assert "not in the trust list" in distrust(issue(keys, "plc", "authority", "plc"), trusting)


def test_an_authority_vouches_for_a_server_only_under_the_name_that_it_signed(keys, trusting):
    named = issue(keys, "plc", "authority", host=x509.DNSName("LocalHost"))
    assert "but not for 127.0.0.1" in distrust(named, trusting)
    assert distrust(named, Endpoint("opc.tcp://localhost:1", trust_list=trusting.trust_list)) == ""
    save_certificate(named, trusting.trust_list / "plc.der")
    assert distrust(named, trusting) == ""


def test_an_expired_certificate_is_refused(keys, trusting):
    assert "only valid from" in distrust(issue(keys, "plc", "authority", days=-1), trusting)


def test_a_revoked_certificate_is_refused(keys, trusting):
    certificate = issue(keys, "plc", "authority")
    entry = x509.RevokedCertificateBuilder(certificate.serial_number, TODAY.replace(tzinfo=None))
    revoked = (
        x509.CertificateRevocationListBuilder()
        .issuer_name(certificate.issuer)
        .last_update(TODAY)
        .next_update(TODAY + timedelta(days=1))
        .add_revoked_certificate(entry.build())
        .sign(keys["authority"], hashes.SHA256())
    )
    (trusting.trust_list / "all.crl").write_bytes(revoked.public_bytes(serialization.Encoding.DER))
    assert distrust(certificate, trusting) == "has been revoked"


def test_nothing_is_trusted_by_default(keys):
    assert "is unknown" in distrust(issue(keys, "plc", "plc"), Endpoint("opc.tcp://127.0.0.1:1"))


def test_a_missing_pinned_certificate_is_found_before_any_call(tmp_path):
    with pytest.raises(InputError, match=r"absent\.der: No such file"):
        OpcLink(Endpoint("opc.tcp://127.0.0.1:1", server_certificate=tmp_path / "absent.der"))


def test_our_key_is_private_and_never_replaced(tmp_path, capsys):
    make = ["cert", "make", "--out", str(tmp_path), "--days", "30"]
    assert main(make) == 0
    key = tmp_path / "hydrohelm.key"
    first = key.read_bytes()
    assert main(make) == 2
    assert (key.read_bytes(), key.stat().st_mode & 0o777) == (first, 0o600)
    assert main(["cert", "show", str(tmp_path / "hydrohelm.der")]) == 1
    assert "It expires on" in capsys.readouterr().out


def test_a_key_of_another_certificate_is_named(keys, tmp_path):
    main(["cert", "make", "--out", str(tmp_path)])
    save_certificate(issue(keys, "plc", "plc"), tmp_path / "other.der")
    with pytest.raises(InputError, match="not the RSA key of"):
        load_identity(tmp_path / "other.der", tmp_path / "hydrohelm.key")
    with pytest.raises(InputError, match="not a certificate"):
        load_identity(tmp_path / "hydrohelm.key", tmp_path / "hydrohelm.key")

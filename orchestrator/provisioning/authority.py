"""A small certificate authority, for one broker and its clients."""

import ipaddress
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

MAX_NAME = 64  # of a certificate's common name
AUTHORITY_LIFE = timedelta(days=20 * 365)
CERTIFICATE_LIFE = timedelta(days=5 * 365)
BACKDATING = timedelta(days=1)  # for clocks that are behind
PEM = serialization.Encoding.PEM


@dataclass(frozen=True)
class KeyPair:
    certificate: x509.Certificate
    key: ec.EllipticCurvePrivateKey

    @classmethod
    def load(cls, certificate_pem: bytes, key_pem: bytes) -> "KeyPair":
        key = serialization.load_pem_private_key(key_pem, password=None)
        if not isinstance(key, ec.EllipticCurvePrivateKey):
            raise ValueError("the key is not an elliptic-curve key")
        return cls(x509.load_pem_x509_certificate(certificate_pem), key)

    @property
    def certificate_pem(self) -> bytes:
        return self.certificate.public_bytes(PEM)

    @property
    def key_pem(self) -> bytes:
        pkcs8 = serialization.PrivateFormat.PKCS8
        return self.key.private_bytes(PEM, pkcs8, serialization.NoEncryption())


def new_authority() -> KeyPair:
    signs_only = x509.KeyUsage(
        digital_signature=False,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        key_cert_sign=True,
        crl_sign=True,
        encipher_only=False,
        decipher_only=False,
    )
    return _issue(None, "gridprobe authority", [signs_only])


def for_client(authority: KeyPair, identity: str) -> KeyPair:
    """Good for clients only, so that a stolen device cannot pose as the broker."""
    return _issue(authority, identity, [x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH])])


def for_broker(authority: KeyPair, hosts: Sequence[str]) -> KeyPair:
    usage = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH])
    names = x509.SubjectAlternativeName([_host_name(host) for host in hosts])
    return _issue(authority, "gridprobe broker", [usage, names])


def revocation_list(authority: KeyPair, serials: Iterable[int]) -> bytes:
    issued_at = datetime.now(UTC) - BACKDATING
    builder = (
        x509.CertificateRevocationListBuilder()
        .issuer_name(authority.certificate.subject)
        .last_update(issued_at)
        .next_update(authority.certificate.not_valid_after_utc)  # a lapsed list locks all out
    )
    for serial in serials:
        revoked = x509.RevokedCertificateBuilder().serial_number(serial).revocation_date(issued_at)
        builder = builder.add_revoked_certificate(revoked.build())
    return builder.sign(authority.key, hashes.SHA256()).public_bytes(PEM)


def _issue(authority: KeyPair | None, name: str, extensions: list[x509.ExtensionType]) -> KeyPair:
    """With no `authority`, the certificate is an authority's own."""
    key = ec.generate_private_key(ec.SECP256R1())
    signer = authority.key if authority else key
    subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])
    now = datetime.now(UTC)
    builder = x509.CertificateBuilder(
        issuer_name=authority.certificate.subject if authority else subject,
        subject_name=subject,
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=now - BACKDATING,
        not_valid_after=now + (CERTIFICATE_LIFE if authority else AUTHORITY_LIFE),
    ).add_extension(x509.BasicConstraints(ca=authority is None, path_length=None), critical=True)
    key_ids = [
        x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
        x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()),
    ]
    for extension in [*extensions, *key_ids]:
        builder = builder.add_extension(extension, critical=isinstance(extension, x509.KeyUsage))
    return KeyPair(builder.sign(signer, hashes.SHA256()), key)


def _host_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)

"""A throwaway certificate authority."""

import datetime
import ipaddress
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

DAY = 86400
_USES = "content_commitment key_encipherment data_encipherment key_agreement encipher_only decipher_only"


class Authority:
    """`path` is its own certificate. With a `parent` it is an intermediate one, and issues whole chains."""

    def __init__(self, folder: Path, name: str = "ca", parent: "Authority | None" = None, seconds: int = DAY) -> None:
        self._folder, self._name, self._key = folder, name, ec.generate_private_key(ec.SECP256R1())
        uses = x509.KeyUsage(
            digital_signature=True, key_cert_sign=True, crl_sign=True, **dict.fromkeys(_USES.split(), False)
        )
        self._chain = b""
        constraints = x509.BasicConstraints(ca=True, path_length=None)
        self.path = (parent or self)._certify(name, self._key, seconds, constraints, uses)
        self._chain = self.path.read_bytes() if parent else b""

    def issue(
        self, name: str, *, alternative_names: bool = True, seconds: int = DAY, key=None, uses=()
    ) -> tuple[Path, Path]:
        """A certificate for `name` and 127.0.0.1 that lasts so many seconds more, and its key."""
        key = key or ec.generate_private_key(ec.SECP256R1())
        path = self._folder / f"{self._name}-{name}.key"
        formats = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        path.write_bytes(key.private_bytes(*formats))
        names = x509.SubjectAlternativeName([x509.DNSName(name), x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
        extensions = [names] if alternative_names else []
        if uses:
            extensions.append(x509.ExtendedKeyUsage(uses))
        return self._certify(name, key, seconds, *extensions), path

    def _certify(self, name, key, seconds, *extensions) -> Path:
        now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
        issuer, subject = (x509.Name.from_rfc4514_string(f"CN={one}") for one in (self._name, name))
        builder = x509.CertificateBuilder(
            issuer,
            subject,
            key.public_key(),
            x509.random_serial_number(),
            now - day,
            now + datetime.timedelta(seconds=seconds),
        )
        identifiers = (
            x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
            x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key()),
        )
        for extension in *extensions, *identifiers:
            builder = builder.add_extension(extension, isinstance(extension, x509.BasicConstraints))
        path = self._folder / f"{self._name}-{name}.pem"
        path.write_bytes(
            builder.sign(self._key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM) + self._chain
        )
        return path

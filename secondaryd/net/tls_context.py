"""TLS contexts, and the names in a client's certificate. None of it needs an event loop."""

import re
import ssl
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from secondaryd.errors import SecondarydError, reason
from secondaryd.guarded import read_guarded
from secondaryd.runtime.memfd import memory_file

TLS_1_2, TLS_1_3 = ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3
_CERTIFICATE = re.compile(rb"CERTIFICATE-----([^-]+)-----END")


class Pem(NamedTuple):
    """A file's content, read while we had the privilege. `path` is for messages."""

    path: Path
    content: bytes

    def __repr__(self) -> str:
        return f"Pem({self.path})"


def read_pem(file: Path | Pem) -> Pem:
    """Raises SecondarydError."""
    try:
        return file if isinstance(file, Pem) else Pem(file, read_guarded(file, Path.read_bytes))
    except OSError as error:
        raise SecondarydError(f"cannot read {file}: {reason(error)}") from None


class Identity(NamedTuple):
    """A listener's files: the arguments of `server_context`."""

    cert: Pem
    key: Pem | None
    client_ca: Pem | None

    def authorities(self) -> frozenset[bytes]:
        """The certificates that vouch for clients, in a form that can be compared."""
        found = _CERTIFICATE.findall(self.client_ca.content if self.client_ca else b"")
        return frozenset(b"".join(text.split()) for text in found)


def read_identity(cert: Path, key: Path | None, client_ca: Path | None) -> Identity:
    """Raises SecondarydError if the files cannot be read, or used."""
    identity = Identity(read_pem(cert), read_pem(key) if key else None, read_pem(client_ca) if client_ca else None)
    server_context(*identity)
    return identity


def server_context(
    cert: Path | Pem,
    key: Path | Pem | None,
    client_ca: Path | Pem | None = None,
    *,
    alpn: Sequence[str] = ("dot",),
    minimum: ssl.TLSVersion = TLS_1_2,
) -> ssl.SSLContext:
    """With `client_ca`, a client may show a certificate, which must then verify. Raises SecondarydError."""
    context = _context(ssl.PROTOCOL_TLS_SERVER, alpn, minimum)
    _identify(context, cert, key)
    if client_ca:
        _trust(context, client_ca)
        context.verify_mode = ssl.CERT_OPTIONAL
    return context


def client_context(
    ca: Path | Pem | None = None,
    cert: Path | Pem | None = None,
    key: Path | Pem | None = None,
    *,
    alpn: Sequence[str] = ("dot",),
    minimum: ssl.TLSVersion = TLS_1_2,
) -> ssl.SSLContext:
    """The server is always verified: against `ca`, or else the system's authorities. Raises SecondarydError."""
    context = _context(ssl.PROTOCOL_TLS_CLIENT, alpn, minimum)
    if ca:
        _trust(context, ca)
    else:
        context.load_default_certs()
    if cert:
        _identify(context, cert, key)
    return context


def _context(protocol: int, alpn: Sequence[str], minimum: ssl.TLSVersion) -> ssl.SSLContext:
    context = ssl.SSLContext(protocol)
    context.minimum_version = minimum
    context.options |= ssl.OP_NO_RENEGOTIATION
    if alpn:
        context.set_alpn_protocols(alpn)
    return context


def _trust(context: ssl.SSLContext, ca: Path | Pem) -> None:
    pem = read_pem(ca)
    try:
        with _as_file(pem) as path:
            context.load_verify_locations(path)
    except ssl.SSLError:
        raise SecondarydError(f"{pem.path} holds no certificate in PEM format") from None
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # So that a peer's own certificate can be pinned.


def _identify(context: ssl.SSLContext, cert: Path | Pem, key: Path | Pem | None) -> None:
    chain, private = read_pem(cert), read_pem(key or cert)
    if b"CERTIFICATE-----" not in chain.content:
        raise SecondarydError(f"{chain.path} holds no certificate in PEM format")
    if b"PRIVATE KEY-----" not in private.content:
        raise SecondarydError(f"{private.path} holds no private key in PEM format")
    try:
        with _as_file(chain) as chain_path, _as_file(private) as private_path:
            context.load_cert_chain(chain_path, private_path, password="")  # Never prompt for one.
    except ssl.SSLError as error:
        mismatch = error.reason in ("KEY_VALUES_MISMATCH", "NO_CERTIFICATE_ASSIGNED")
        cause = "they do not belong together" if mismatch else "one is damaged or too weak, or the key has a password"
        raise SecondarydError(f"cannot use the certificate {chain.path} with the key {private.path}: {cause}") from None


@contextmanager
def _as_file(pem: Pem) -> Iterator[str]:
    """The ssl module loads keys only by path. This one is in memory."""
    with open(memory_file("pem"), "wb", buffering=0) as file:
        file.write(pem.content)
        yield f"/proc/self/fd/{file.fileno()}"


def names_in(certificate: dict[str, Any]) -> tuple[str, ...]:
    """A verified certificate's DNS names, or without any its common names: lower case, no last dot."""
    names = [value for kind, value in certificate.get("subjectAltName", ()) if kind == "DNS"]
    names = names or [value for part in certificate.get("subject", ()) for kind, value in part if kind == "commonName"]
    return tuple(name.lower().rstrip(".") for name in names)


def why_distrusted(error: ssl.SSLCertVerificationError) -> str:
    return f"its certificate does not verify: {error.verify_message.rstrip('.')}"

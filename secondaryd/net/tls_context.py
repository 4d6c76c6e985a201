"""TLS contexts, and the files that they are made from. None of it needs an event loop."""

import re
import ssl
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, TypeVar

from secondaryd.errors import SecondarydError, reason
from secondaryd.guarded import read_guarded
from secondaryd.net.tls_server import ServerContext
from secondaryd.net.trust import Authorities
from secondaryd.runtime.memfd import memory_file

TLS_1_2, TLS_1_3 = ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3
_CERTIFICATE = re.compile(rb"CERTIFICATE-----([^-]+)-----END")

C = TypeVar("C", bound=ssl.SSLContext)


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

    def trusts_more_than(self, other: "Identity | None") -> bool:
        """Whether it has an authority for clients that `other` lacks."""
        return not self._authorities() <= (other._authorities() if other else set())

    def _authorities(self) -> frozenset[bytes]:
        """The certificates that vouch for clients, in a form that can be compared."""
        return frozenset(certificates_in(self.client_ca) if self.client_ca else ())


def certificates_in(pem: Pem) -> list[bytes]:
    """Each in base64, with no spaces."""
    return [b"".join(text.split()) for text in _CERTIFICATE.findall(pem.content)]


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
) -> ServerContext:
    """With `client_ca`, a client is asked for a certificate, but need not show one. Raises SecondarydError."""
    context = _prepared(ServerContext(ssl.PROTOCOL_TLS_SERVER), alpn, minimum)
    _identify(context, cert, key)
    if client_ca:
        _trust(context, client_ca)
        context.ask_for_certificates(read_authorities(client_ca))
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
    context = _prepared(ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), alpn, minimum)
    if ca:
        _trust(context, ca)
    else:
        context.load_default_certs()
    if cert:
        _identify(context, cert, key)
    return context


def read_authorities(ca: Path | Pem | None) -> Authorities:
    """Without a file, the system's. Raises SecondarydError."""
    if ca is None:
        return Authorities(None)
    pem = read_pem(ca)
    with _as_file(pem) as path:
        return Authorities(path, shown=str(pem.path))


def _prepared(context: C, alpn: Sequence[str], minimum: ssl.TLSVersion) -> C:
    context.minimum_version = minimum
    context.options |= ssl.OP_NO_RENEGOTIATION
    # Messages carry their lengths, so a peer that closes without close_notify cannot cut one short unseen.
    context.options |= getattr(ssl, "OP_IGNORE_UNEXPECTED_EOF", 0)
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

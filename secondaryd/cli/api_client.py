"""A command's way to a daemon's HTTP API, in place of the control socket."""

import http.client
import ipaddress
import ssl
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TypeVar
from urllib.parse import urlsplit

import msgspec
from msgspec.structs import asdict

from secondaryd.cli.locate import DaemonClient
from secondaryd.control.client import Refused
from secondaryd.control.paths import path_of
from secondaryd.control.protocol import DaemonRequest, StreamCommand
from secondaryd.control.tokens import read_tokens
from secondaryd.errors import SecondarydError, reason
from secondaryd.report.readable import printable

CONNECT_TIMEOUT = 10
LONGEST_COMMAND = 3 * 3600

T = TypeVar("T")


class ApiClient(DaemonClient):
    """Raises SecondarydError. It uses no proxy and follows no redirect, so that the token goes nowhere else."""

    def __init__(self, url: str, token_file: Path, authorities: Path | None) -> None:
        super().__init__(None, Path())
        try:
            parts = urlsplit(url)
            self._host = parts.hostname or ""
            self._port = parts.port
        except ValueError:
            self._host = ""
        if not self._host or parts.scheme not in ("http", "https") or parts.username or parts.query:
            raise SecondarydError("--server must be a URL such as https://ns1.example.com:8053")
        if parts.scheme == "http" and not _is_loopback(self._host):
            raise SecondarydError("--server needs https:// off loopback, or the token would travel unencrypted")
        self._url = url
        self._prefix = parts.path.rstrip("/")
        self._token = read_tokens(token_file)[0].decode()
        self._context = _context(authorities) if parts.scheme == "https" else None

    @property
    def is_remote(self) -> bool:
        return True

    @property
    def state_dir(self) -> Path:
        raise SecondarydError("this command works only on the server's own machine, without --server")

    def stream(self, command: StreamCommand[T]) -> Iterator[T]:
        with self._post(command) as response:
            for line in filter(bytes.strip, response):
                if line.startswith(b'{"error"'):
                    raise Refused(_error_in(line, response))
                yield self._decode(line, command.result_type())

    def _result(self, command: DaemonRequest, kind: type[T]) -> T:
        with self._post(command) as response:
            return self._decode(response.read(), kind)

    @contextmanager
    def _post(self, command: DaemonRequest) -> Iterator[http.client.HTTPResponse]:
        body = msgspec.json.encode({name: value for name, value in asdict(command).items() if name != "zone"})
        headers = {"Authorization": f"Bearer {self._token}", "Content-Type": "application/json"}
        try:
            with closing(self._open_http()) as connection:
                connection.request("POST", self._prefix + path_of(command), body, headers)
                response = connection.getresponse()
                if response.status in (400, 404, 409, 503):
                    raise Refused(_error_in(response.read(), response))
                if response.status != 200:
                    raise SecondarydError(f"{self._url}: {_error_in(response.read(), response)}")
                yield response
        except ssl.SSLCertVerificationError as error:
            raise SecondarydError(
                f"the certificate of {self._url} is not accepted: {error.verify_message.rstrip('.')}; "
                "give its authority with --tls-ca FILE, and use a name or address that it lists"
            ) from None
        except OSError as error:
            raise SecondarydError(f"cannot reach {self._url}: {reason(error)}") from None
        except http.client.HTTPException:
            raise SecondarydError(f"{self._url} gave no whole HTTP response") from None

    def _open_http(self) -> http.client.HTTPConnection:
        address = self._host, self._port
        connection = http.client.HTTPConnection(*address, CONNECT_TIMEOUT)
        if self._context:
            connection = http.client.HTTPSConnection(*address, timeout=CONNECT_TIMEOUT, context=self._context)
        connection.connect()
        connection.sock.settimeout(LONGEST_COMMAND)
        return connection

    def _decode(self, body: bytes, kind: type[T]) -> T:
        try:
            return msgspec.json.decode(body, type=kind)
        except (msgspec.DecodeError, RecursionError) as error:
            raise SecondarydError(f"cannot read the reply of {self._url} ({error}); is it another version?") from None


def _context(authorities: Path | None) -> ssl.SSLContext:
    from secondaryd.net.tls_context import client_context

    return client_context(authorities, alpn=("http/1.1",))


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _error_in(body: bytes, response: http.client.HTTPResponse) -> str:
    try:
        return "\n".join(map(printable, msgspec.json.decode(body, type=dict[str, str])["error"].splitlines()))
    except (msgspec.DecodeError, KeyError):
        return printable(f"{response.status} {response.reason}")

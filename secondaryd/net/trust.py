"""Whether a chain of certificates is to be trusted, and whom it names. TLS and QUIC share these rules."""

import ctypes
import math
import ssl
import time
import weakref
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from ctypes import byref, c_char_p, c_int, c_void_p
from typing import NamedTuple

from secondaryd.errors import SecondarydError
from secondaryd.net.openssl import libcrypto

_COMMON_NAME, _ALTERNATIVE_NAMES = 13, 85  # OpenSSL's numbers for them
_DNS_NAME = 2
_NO_PARTIAL_WILDCARDS = 4
_DAY = 86400


class ChainVerdict(NamedTuple):
    """What a peer's certificate is worth. The default is that of a peer which showed none.

    `names` are its DNS names, or without any its common names, in lower case and with no last dot. They hold `until`
    the first certificate of the chain expires, in seconds since 1970. With `distrust`, there are none.
    """

    names: tuple[str, ...] = ()
    until: float = math.inf
    distrust: str | None = None

    @property
    def is_trusted(self) -> bool:
        return self.until < math.inf


def why_distrusted(cause: str) -> str:
    return f"its certificate does not verify: {cause.rstrip('.')}"


def distrusted(cause: str) -> ChainVerdict:
    return ChainVerdict(distrust=why_distrusted(cause))


class Authorities:
    """Those in a PEM file, where a peer's own certificate can be pinned too; or else the system's.

    A chain is in DER, and begins with the peer's own certificate. Raises SecondarydError.
    """

    def __init__(self, path: str | None, shown: str = "") -> None:
        self._crypto = crypto = libcrypto()
        self._store = crypto.X509_STORE_new()
        weakref.finalize(self, crypto.X509_STORE_free, self._store)
        self._security_level = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).security_level
        if path is None:
            crypto.X509_STORE_set_default_paths(self._store)
        elif crypto.X509_STORE_load_locations(self._store, path.encode(), None):
            crypto.X509_STORE_set_flags(self._store, ssl.VERIFY_X509_PARTIAL_CHAIN)
        else:
            crypto.ERR_clear_error()
            raise SecondarydError(f"{shown or path} holds no certificate in PEM format")

    def judge_client(self, chain: Sequence[bytes]) -> ChainVerdict:
        return self._judge(chain, b"ssl_client", None) if chain else ChainVerdict()

    def judge_server(self, chain: Sequence[bytes], name: str) -> ChainVerdict:
        """`name` may be an address."""
        return self._judge(chain, b"ssl_server", name) if chain and name else distrusted("it has none")

    def _judge(self, chain: Sequence[bytes], purpose: bytes, name: str | None) -> ChainVerdict:
        crypto = self._crypto
        with ExitStack() as cleanup:
            cleanup.callback(crypto.ERR_clear_error)  # Or the ssl module would take our errors for its own.
            certificates = crypto.OPENSSL_sk_new_null()
            cleanup.callback(crypto.OPENSSL_sk_free, certificates)
            for der in chain:
                if not (certificate := crypto.d2i_X509(None, byref(c_char_p(der)), len(der))):
                    return distrusted("it is malformed")
                cleanup.callback(crypto.X509_free, certificate)
                crypto.OPENSSL_sk_push(certificates, certificate)
            own = crypto.OPENSSL_sk_value(certificates, 0)
            check = crypto.X509_STORE_CTX_new()
            cleanup.callback(crypto.X509_STORE_CTX_free, check)
            if not (check and own and crypto.X509_STORE_CTX_init(check, self._store, own, certificates)):
                raise MemoryError
            if not self._demand(check, purpose, name):
                return distrusted(f"{name} is no name that a certificate can have")
            if crypto.X509_verify_cert(check) != 1:
                error = crypto.X509_verify_cert_error_string(crypto.X509_STORE_CTX_get_error(check)).decode()
                return distrusted(f"{error} for {name}" if error.endswith("mismatch") and name else error)
            until = min(map(_expiry_of, _items(crypto.X509_STORE_CTX_get0_chain(check))))
            names = _dns_names(own) or _common_names(own)
            return ChainVerdict(tuple(one.lower().rstrip(".") for one in names), until)

    def _demand(self, check: int, purpose: bytes, name: str | None) -> bool:
        """Set what a handshake of the ssl module would demand."""
        crypto = self._crypto
        crypto.X509_STORE_CTX_set_default(check, purpose)
        parameters = crypto.X509_STORE_CTX_get0_param(check)
        crypto.X509_VERIFY_PARAM_set_auth_level(parameters, self._security_level)
        crypto.X509_VERIFY_PARAM_set_hostflags(parameters, _NO_PARTIAL_WILDCARDS)
        if name is None:
            return True
        try:
            text = name.encode("idna")
        except UnicodeError:
            return False
        is_address = crypto.X509_VERIFY_PARAM_set1_ip_asc(parameters, text)
        return bool(is_address or crypto.X509_VERIFY_PARAM_set1_host(parameters, text, len(text)))


def to_der(certificate: int) -> bytes:
    """Of one of OpenSSL's X509 objects."""
    encoded = c_void_p()
    return _take(encoded, libcrypto().i2d_X509(certificate, byref(encoded)))


def _take(allocated: c_void_p, size: int) -> bytes:
    """Copy and free what OpenSSL has written. A negative size means that it failed."""
    content = ctypes.string_at(allocated, size) if size > 0 else b""
    libcrypto().CRYPTO_free(allocated, None, 0)
    return content


def _items(stack: int | None) -> Iterator[int]:
    crypto = libcrypto()
    return (crypto.OPENSSL_sk_value(stack, index) for index in range(crypto.OPENSSL_sk_num(stack)))


def _text_of(string: int) -> str:
    encoded = c_void_p()
    return _take(encoded, libcrypto().ASN1_STRING_to_UTF8(byref(encoded), string)).decode(errors="replace")


def _expiry_of(certificate: int) -> float:
    crypto = libcrypto()
    days = c_int()
    seconds = c_int()
    crypto.ASN1_TIME_diff(byref(days), byref(seconds), None, crypto.X509_get0_notAfter(certificate))
    return int(time.time()) + days.value * _DAY + seconds.value


def _dns_names(certificate: int) -> list[str]:
    crypto = libcrypto()
    alternatives = crypto.X509_get_ext_d2i(certificate, _ALTERNATIVE_NAMES, None, None)
    names = []
    kind = c_int()
    for alternative in _items(alternatives):
        value = crypto.GENERAL_NAME_get0_value(alternative, byref(kind))
        if kind.value == _DNS_NAME:
            names.append(_text_of(value))
    crypto.GENERAL_NAMES_free(alternatives)
    return names


def _common_names(certificate: int) -> list[str]:
    crypto = libcrypto()
    subject = crypto.X509_get_subject_name(certificate)
    names = []
    index = -1
    while (index := crypto.X509_NAME_get_index_by_NID(subject, _COMMON_NAME, index)) >= 0:
        names.append(_text_of(crypto.X509_NAME_ENTRY_get_data(crypto.X509_NAME_get_entry(subject, index))))
    return names

"""The functions of OpenSSL that the ssl module does not offer, through ctypes.

With the ssl module alone, a server can neither share its ticket keys with another process, nor go on with a client
whose certificate it does not trust. Nor can it verify a chain that came by QUIC.
"""

import _ssl
import ctypes
import ssl
from contextlib import suppress
from ctypes import c_char_p, c_int, c_long, c_size_t, c_ulong, c_void_p
from functools import cache
from types import SimpleNamespace
from typing import Any

from secondaryd.errors import SecondarydError

_Signatures = dict[str, tuple[Any, ...]]  # The type of the result, then those of the arguments

_LIBCRYPTO: _Signatures = {
    "ASN1_STRING_to_UTF8": (c_int, c_void_p, c_void_p),
    "ASN1_TIME_diff": (c_int, c_void_p, c_void_p, c_void_p, c_void_p),
    "CRYPTO_free": (None, c_void_p, c_char_p, c_int),
    "ERR_clear_error": (None,),
    "GENERAL_NAME_get0_value": (c_void_p, c_void_p, c_void_p),
    "GENERAL_NAMES_free": (None, c_void_p),
    "OPENSSL_sk_free": (None, c_void_p),
    "OPENSSL_sk_new_null": (c_void_p,),
    "OPENSSL_sk_num": (c_int, c_void_p),
    "OPENSSL_sk_push": (c_int, c_void_p, c_void_p),
    "OPENSSL_sk_value": (c_void_p, c_void_p, c_int),
    "X509_NAME_ENTRY_get_data": (c_void_p, c_void_p),
    "X509_NAME_get_entry": (c_void_p, c_void_p, c_int),
    "X509_NAME_get_index_by_NID": (c_int, c_void_p, c_int, c_int),
    "X509_STORE_CTX_free": (None, c_void_p),
    "X509_STORE_CTX_get0_chain": (c_void_p, c_void_p),
    "X509_STORE_CTX_get0_param": (c_void_p, c_void_p),
    "X509_STORE_CTX_get_error": (c_int, c_void_p),
    "X509_STORE_CTX_init": (c_int, c_void_p, c_void_p, c_void_p, c_void_p),
    "X509_STORE_CTX_new": (c_void_p,),
    "X509_STORE_CTX_set_default": (c_int, c_void_p, c_char_p),
    "X509_STORE_free": (None, c_void_p),
    "X509_STORE_load_locations": (c_int, c_void_p, c_char_p, c_char_p),
    "X509_STORE_new": (c_void_p,),
    "X509_STORE_set_default_paths": (c_int, c_void_p),
    "X509_STORE_set_flags": (c_int, c_void_p, c_ulong),
    "X509_VERIFY_PARAM_set1_host": (c_int, c_void_p, c_char_p, c_size_t),
    "X509_VERIFY_PARAM_set1_ip_asc": (c_int, c_void_p, c_char_p),
    "X509_VERIFY_PARAM_set_auth_level": (None, c_void_p, c_int),
    "X509_VERIFY_PARAM_set_hostflags": (None, c_void_p, ctypes.c_uint),
    "X509_free": (None, c_void_p),
    "X509_get0_notAfter": (c_void_p, c_void_p),
    "X509_get_ext_d2i": (c_void_p, c_void_p, c_int, c_void_p, c_void_p),
    "X509_get_subject_name": (c_void_p, c_void_p),
    "X509_verify_cert": (c_int, c_void_p),
    "X509_verify_cert_error_string": (c_char_p, c_long),
    "d2i_X509": (c_void_p, c_void_p, c_void_p, c_long),
    "i2d_X509": (c_int, c_void_p, c_void_p),
}
_LIBSSL: _Signatures = {
    "SSL_CTX_ctrl": (c_long, c_void_p, c_int, c_long, c_char_p),
    "SSL_CTX_get_options": (c_ulong, c_void_p),
    "SSL_CTX_set_cert_verify_callback": (None, c_void_p, c_void_p, c_void_p),
    "SSL_CTX_set_session_ticket_cb": (c_int, c_void_p, c_void_p, c_void_p, c_void_p),
    "SSL_SESSION_get0_peer": (c_void_p, c_void_p),
}
_OWN_LIBRARY = getattr(_ssl, "__file__", None)  # Through it we get the very OpenSSL that the ssl module is linked to.


def _bind(library: str | None, signatures: _Signatures) -> SimpleNamespace:
    """Raises OSError or AttributeError."""
    loaded = ctypes.PyDLL(library)
    functions = {name: getattr(loaded, name) for name in signatures}
    for name, (result, *arguments) in signatures.items():
        functions[name].restype = result
        functions[name].argtypes = arguments
    return SimpleNamespace(**functions)


@cache
def libcrypto() -> SimpleNamespace:
    """The ssl module's own, or the system's if this Python hides that. Raises SecondarydError."""
    for library in _OWN_LIBRARY, "libcrypto.so.3", "libcrypto.so.1.1":
        with suppress(OSError, AttributeError):
            return _bind(library, _LIBCRYPTO)
    raise SecondarydError("cannot verify certificates: OpenSSL's libcrypto is not installed")


@cache
def libssl() -> SimpleNamespace | None:
    """The ssl module's own, since no other can work on its contexts. None if this Python hides it."""
    with suppress(OSError, AttributeError):
        return _bind(_OWN_LIBRARY, _LIBSSL)
    return None


def native_context(context: ssl.SSLContext) -> int | None:
    """The address of its SSL_CTX, which is the first field of the object in CPython. None if it cannot be had."""
    library = libssl()
    if library is None:
        return None
    address = c_void_p.from_address(id(context) + object.__basicsize__).value
    return address if address and library.SSL_CTX_get_options(address) == context.options else None

"""What qh3's TLS lacks: a bound on a peer's handshake, and a server that asks for a certificate (RFC 8446 §4.3.2)."""

from typing import Any

from qh3 import tls
from qh3._hazmat import Buffer, Certificate, SignatureError, verify_with_public_key
from qh3.tls import Epoch, HandshakeType, SignatureAlgorithm

MAX_MESSAGE = 1 << 15
SIGNATURES: list[int] = [
    SignatureAlgorithm.ECDSA_SECP256R1_SHA256,
    SignatureAlgorithm.ECDSA_SECP384R1_SHA384,
    SignatureAlgorithm.ECDSA_SECP521R1_SHA512,
    SignatureAlgorithm.ED25519,
    SignatureAlgorithm.RSA_PSS_RSAE_SHA256,
    SignatureAlgorithm.RSA_PSS_RSAE_SHA384,
    SignatureAlgorithm.RSA_PSS_RSAE_SHA512,
]


def _vector(content: bytes, width: int) -> bytes:
    return len(content).to_bytes(width) + content


def _certificate_request() -> bytes:
    algorithms = _vector(b"".join(number.to_bytes(2) for number in SIGNATURES), 2)
    extension = tls.ExtensionType.SIGNATURE_ALGORITHMS.to_bytes(2) + _vector(algorithms, 2)
    return bytes([HandshakeType.CERTIFICATE_REQUEST]) + _vector(_vector(b"", 1) + _vector(extension, 2), 3)


_CERTIFICATE_REQUEST = _certificate_request()


class BoundedHandshake:
    """It stands between QUIC and a `tls.Context`, and passes on whole messages. Raises `tls.Alert`."""

    def __init__(self, context: Any) -> None:
        self._context = context
        self._pass_on = context.handle_message
        self._unread = b""
        self._context.handle_message = self._receive

    def peer_chain(self) -> list[bytes]:
        """Once the handshake is over: the certificates that the peer showed, of which it has the first one's key."""
        chain = self._context.peer_certificate, *self._context.peer_certificate_chain
        return [certificate.public_bytes() for certificate in chain if certificate]

    def _receive(self, data: bytes, output: dict[Epoch, Buffer], epoch: int) -> None:
        if not data:  # So a client is told to begin.
            self._pass_on(data, output, epoch)
        self._unread += data
        while len(self._unread) >= 4:
            size = 4 + int.from_bytes(self._unread[1:4])
            if size > MAX_MESSAGE:
                raise tls.AlertDecodeError("a handshake message is too long")
            if len(self._unread) < size:
                return
            message = self._unread[:size]
            self._unread = self._unread[size:]
            self._handle(message, output, epoch)

    def _handle(self, message: bytes, output: dict[Epoch, Buffer], epoch: int) -> None:
        self._pass_on(message, output, epoch)


class CertifyingHandshake(BoundedHandshake):
    """A server's. Before Finished, the client must send Certificate, and unless that is empty, CertificateVerify."""

    def __init__(self, context: Any) -> None:
        super().__init__(context)
        self._expected: HandshakeType | None = HandshakeType.CLIENT_HELLO
        self._shown: list[bytes] = []
        self._proven: list[bytes] = []

    def peer_chain(self) -> list[bytes]:
        return self._proven

    def _handle(self, message: bytes, output: dict[Epoch, Buffer], epoch: int) -> None:
        if self._expected is None:
            self._pass_on(message, output, epoch)
        elif message[0] != self._expected:
            raise tls.AlertUnexpectedMessage
        elif self._expected == HandshakeType.CLIENT_HELLO:
            self._answer_hello(message, output, epoch)
        elif epoch != Epoch.HANDSHAKE:
            raise tls.AlertUnexpectedMessage
        else:
            if self._expected == HandshakeType.CERTIFICATE:
                self._take_certificate(message)
            else:
                self._take_proof(message)
            self._context.key_schedule.update_hash(message)

    def _answer_hello(self, message: bytes, output: dict[Epoch, Buffer], epoch: int) -> None:
        """qh3 writes its whole flight in one call, and adds each message to the transcript as soon as it is written."""
        context = self._context
        install_key = context.update_traffic_key_cb

        def on_key(*arguments: object) -> None:
            context.update_traffic_key_cb = install_key
            install_key(*arguments)
            _request_after_extensions(context.key_schedule, output[Epoch.HANDSHAKE])

        context.update_traffic_key_cb = on_key  # The first key comes between ServerHello and EncryptedExtensions.
        context._alps_negotiated = True  # Its only effect here is that qh3 allows for messages before Finished.
        self._pass_on(message, output, epoch)
        self._expected = HandshakeType.CERTIFICATE

    def _take_certificate(self, message: bytes) -> None:
        certificate = tls.pull_certificate(Buffer(data=message))
        if certificate.request_context:
            raise tls.AlertIllegalParameter("the certificate answers another request")
        self._shown = [der for der, _ in certificate.certificates]
        self._expected = HandshakeType.CERTIFICATE_VERIFY if self._shown else None

    def _take_proof(self, message: bytes) -> None:
        proof = tls.pull_certificate_verify(Buffer(data=message))
        if proof.algorithm not in SIGNATURES:
            raise tls.AlertIllegalParameter("we did not offer that signature algorithm")
        signed = self._context.key_schedule.certificate_verify_data(b"TLS 1.3, client CertificateVerify")
        try:
            verify_with_public_key(Certificate(self._shown[0]).public_key(), proof.algorithm, signed, proof.signature)
        except SignatureError:
            raise tls.AlertDecryptError("the client does not have the key of its certificate") from None
        self._proven = self._shown
        self._expected = None


def _request_after_extensions(transcript: Any, flight: Buffer) -> None:
    """Have CertificateRequest follow the next message that is written."""

    def add(extensions: bytes) -> None:
        del transcript.update_hash
        flight.push_bytes(_CERTIFICATE_REQUEST)
        transcript.update_hash(extensions + _CERTIFICATE_REQUEST)

    transcript.update_hash = add

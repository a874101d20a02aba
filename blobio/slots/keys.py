"""RSA signatures and the AES cipher, as Tahoe-LAFS uses them."""

from __future__ import annotations

from functools import lru_cache

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.hashes import SHA256

from blobio.slots import hashes
from blobio.slots.blocks import Fetch
from blobio.slots.errors import BadShare
from blobio.slots.layout import MDMF_DATA_AT, Front, Version
from blobio.slots.trailer import Proposal

SIGNATURE_SIZE = 256
_BITS = 8 * SIGNATURE_SIZE
_PSS = padding.PSS(padding.MGF1(SHA256()), 32)
_DER = serialization.Encoding.DER


def crypt(key: bytes, data: bytes | memoryview) -> bytes:
    """Encrypt or decrypt. The counter starts at zero, so a key must encrypt only one text."""
    return Cipher(algorithms.AES(key), modes.CTR(bytes(16))).encryptor().update(data)


def authenticate(front: Front, fingerprint: bytes) -> None:
    if hashes.fingerprint(front.public_key) != fingerprint:
        raise BadShare("its public key does not match the cap")
    if not _is_signed(front.public_key, front.signature, front.version.signed_bytes()):
        raise BadShare("its signature is wrong")


def authenticate_proposal(front: Front, proposal: Proposal) -> None:
    if not _is_endorsed(front.public_key, front.version, proposal):
        raise BadShare("its trailer's signature is wrong")


@lru_cache(maxsize=64)
def _is_endorsed(public_key: bytes, version: Version, proposal: Proposal) -> bool:
    return _is_signed(public_key, proposal.signature, proposal.signed_bytes(version))


@lru_cache(maxsize=64)  # every share of a version has the same signature
def _is_signed(public_key: bytes, signature: bytes, message: bytes) -> bool:
    try:
        key = serialization.load_der_public_key(public_key)
        if not isinstance(key, rsa.RSAPublicKey):
            return False
        key.verify(signature, message, _PSS, SHA256())
    except (InvalidSignature, UnsupportedAlgorithm, ValueError):
        return False
    return True


def unseal(sealed_key: bytes, write_key: bytes) -> bytes:
    private_key = crypt(write_key, sealed_key)
    if hashes.write_key(private_key) != write_key:
        raise BadShare("its private key does not match the cap")
    return private_key


def fetch_private_key(front: Front, fetch: Fetch, write_key: bytes) -> bytes:
    size = min(front.offsets.private_key_end - front.offsets.private_key, MDMF_DATA_AT)
    return unseal(fetch([(front.offsets.private_key, size)])[0], write_key)


class Signer:
    """A slot's key pair, with both halves in the exact bytes that its shares carry."""

    def __init__(self, key: rsa.RSAPrivateKey, private_key: bytes, public_key: bytes) -> None:
        self._key = key
        self.public_key = public_key
        self.write_key = hashes.write_key(private_key)
        self.sealed_key = crypt(self.write_key, private_key)

    @classmethod
    def generate(cls) -> Signer:
        key = rsa.generate_private_key(65537, _BITS)
        plain = serialization.NoEncryption()
        private = key.private_bytes(_DER, serialization.PrivateFormat.PKCS8, plain)
        public_format = serialization.PublicFormat.SubjectPublicKeyInfo
        return cls(key, private, key.public_key().public_bytes(_DER, public_format))

    @classmethod
    def load(cls, private_key: bytes, public_key: bytes) -> Signer:
        try:
            key = serialization.load_der_private_key(private_key, None)
        except (UnsupportedAlgorithm, TypeError, ValueError):
            raise BadShare("its private key cannot be loaded") from None
        if not isinstance(key, rsa.RSAPrivateKey) or key.key_size != _BITS:
            raise BadShare(f"its private key is not RSA of {_BITS} bits")
        return cls(key, private_key, public_key)

    def sign(self, message: bytes) -> bytes:
        return self._key.sign(message, _PSS, SHA256())

    def endorse(self, proposal: Proposal, version: Version) -> Proposal:
        return proposal._replace(signature=self.sign(proposal.signed_bytes(version)))

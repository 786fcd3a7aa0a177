"""Each algorithm takes its own kind of public key. Any other key stops the start."""

import pytest
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa, x25519
from cryptography.hazmat.primitives.serialization import (
    BestAvailableEncryption,
    Encoding,
    NoEncryption,
    PrivateFormat,
    PublicFormat,
)

from sofadb.access.tokens import Bearers
from sofadb.errors import SetupError
from sofadb.settings import Settings
from tests.access.people import ADMIN, FAR, bearer

ALGORITHMS = ["HS256", "RS256", "ES256", "ES384", "EdDSA"]
KEYS = {
    "rsa": (rsa.generate_private_key(65537, 2048), "RS256"),
    "p256": (ec.generate_private_key(ec.SECP256R1()), "ES256"),
    "p384": (ec.generate_private_key(ec.SECP384R1()), "ES384"),
    "ed25519": (ed25519.Ed25519PrivateKey.generate(), "EdDSA"),
    "ed448": (ed448.Ed448PrivateKey.generate(), "EdDSA"),
    "k256": (ec.generate_private_key(ec.SECP256K1()), None),
    "x25519": (x25519.X25519PrivateKey.generate(), None),
}


def public(key) -> str:
    return key.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo).decode()


def refusal(pem: str, algorithm: str) -> str:
    with pytest.raises(SetupError) as caught:
        Bearers(Settings(jwt_key=pem, jwt_algorithm=algorithm))
    assert pem.splitlines()[1][-20:] not in caught.value.reason
    return caught.value.reason


@pytest.mark.parametrize("name", [name for name, (_, algorithm) in KEYS.items() if algorithm])
async def test_a_public_key_verifies_its_tokens(start_server, name):
    key, algorithm = KEYS[name]
    server = await start_server(**ADMIN, jwt_key=public(key), jwt_algorithm=algorithm)
    assert await bearer(server, {"sub": "ann", "exp": FAR}, key, algorithm).name() == "ann"


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_key_of_another_type_or_curve_is_refused(algorithm):
    for key, own in KEYS.values():
        if own != algorithm:
            assert f"not a key for {algorithm}" in refusal(public(key), algorithm)


@pytest.mark.parametrize("encryption", [NoEncryption(), BestAvailableEncryption(b"words")])
def test_a_private_key_is_refused(encryption):
    for key, algorithm in KEYS.values():
        pem = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, encryption).decode()
        assert "is a private key" in refusal(pem, algorithm or "HS256")

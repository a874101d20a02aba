"""Tahoe-LAFS's tagged hashes, and everything that is derived with them."""

from __future__ import annotations

from hashlib import sha1, sha256

KEY_SIZE, HASH_SIZE, NODE_ID_SIZE = 16, 32, 20


def _netstring(data: bytes) -> bytes:
    return b"%d:%b," % (len(data), data)


def _tagged(tag: bytes, value: bytes) -> bytes:
    return sha256(sha256(_netstring(tag) + value).digest()).digest()


def _tagged_pair(tag: bytes, first: bytes, second: bytes) -> bytes:
    return _tagged(tag, _netstring(first) + _netstring(second))


def write_key(private_key: bytes) -> bytes:
    return _tagged(b"allmydata_mutable_privkey_to_writekey_v1", private_key)[:KEY_SIZE]


def read_key(write_key: bytes) -> bytes:
    return _tagged(b"allmydata_mutable_writekey_to_readkey_v1", write_key)[:KEY_SIZE]


def storage_index(read_key: bytes) -> bytes:
    return _tagged(b"allmydata_mutable_readkey_to_storage_index_v1", read_key)[:KEY_SIZE]


def fingerprint(public_key: bytes) -> bytes:
    return _tagged(b"allmydata_mutable_pubkey_to_fingerprint_v1", public_key)


def data_key(salt: bytes, read_key: bytes) -> bytes:
    return _tagged_pair(b"allmydata_mutable_readkey_to_datakey_v1", salt, read_key)[:KEY_SIZE]


def write_enabler(write_key: bytes, node_id: bytes) -> bytes:
    master = _tagged(b"allmydata_mutable_writekey_to_write_enabler_master_v1", write_key)
    tag = b"allmydata_mutable_write_enabler_master_and_nodeid_to_write_enabler_v1"
    return _tagged_pair(tag, master, node_id)


def migration_proof(new_node_id: bytes, old_enabler: bytes) -> bytes:
    """Shows one server, and is of no use at another, that a client knows the old enabler."""
    return _tagged_pair(b"blobio_slot_write_enabler_migration_v1", new_node_id, old_enabler)


def default_lease_secret(cap_key: bytes) -> bytes:
    """Holders of one cap share one lease, so a client has no secret of its own to keep."""
    return _tagged(b"blobio_slot_cap_to_lease_secret_v1", cap_key)


def lease_secrets(master: bytes, index: bytes, node_id: bytes) -> tuple[bytes, bytes]:
    """Return the secrets that renew and cancel one client's lease on one slot at one server."""

    def derive(purpose: bytes) -> bytes:
        client = _tagged(master, b"allmydata_client_%b_secret_v1" % purpose)
        file = _tagged_pair(b"allmydata_file_%b_secret_v1" % purpose, client, index)
        return _tagged_pair(b"allmydata_bucket_%b_secret_v1" % purpose, file, node_id)

    return derive(b"renewal"), derive(b"cancel")


def ring_position(index: bytes, node_id: bytes) -> bytes:
    return sha1(index + node_id, usedforsecurity=False).digest()


_BLOCK = _netstring(b"allmydata_encoded_subshare_v1")
_INNER = _netstring(b"Merkle tree internal node") + b"32:%b,32:%b,"


def block_hash(salt: bytes, block: bytes | memoryview) -> bytes:
    """An SDMF block is hashed with no salt."""
    inner = sha256(_BLOCK + salt)
    inner.update(block)
    return sha256(inner.digest()).digest()


def filler_leaf(position: int) -> bytes:
    return _tagged(b"Merkle tree empty leaf", b"%d" % position)


def inner_node(left: bytes, right: bytes) -> bytes:
    return sha256(sha256(_INNER % (left, right)).digest()).digest()

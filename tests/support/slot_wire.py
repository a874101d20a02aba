"""The slot verbs, spoken by hand from docs/slot-protocol.md."""

import struct

from support.framed import Session

INDEX = "abcdefghijklmnopqrstuvwxya"
ENABLER = bytes(range(32))


def write(number, offset, data):
    return b"write %d %d %d\n" % (number, offset, len(data)) + data


def expect(number, offset, length, operator, specimen):
    return f"test {number} {offset} {length} {operator} {len(specimen)}\n".encode() + specimen


def lease(seed):
    return f"{bytes([seed]).hex() * 32} {bytes([seed + 100]).hex() * 32}\n".encode()


def _pieces(body):
    line, _, body = body.partition(b"\n")
    pieces = []
    for size in map(int, line.split()):
        pieces.append(body[:size])
        body = body[size:]
    return pieces, body


class Slots(Session):
    def __init__(self, server, index=INDEX):
        super().__init__(server)
        self.index = index
        self.folder = server.root / "data/shares" / index[:2] / index

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def writev(self, *steps, enabler=ENABLER):
        """Return the errno, or else whether it was accepted and what the tests saw."""
        body = f"enabler {enabler.hex()}\n".encode() + b"".join(steps)
        reply = self.ask("slot-write", self.index, body=body)
        return reply if isinstance(reply, int) else (reply[0] == "accepted", _pieces(reply[1])[0])

    def store(self, *steps):
        assert self.writev(*steps) == (True, [])

    def readv(self, *spans, shares=()):
        body = "".join(f"{offset} {length}\n" for offset, length in spans).encode()
        reply = self.ask("slot-read", self.index, *shares, body=body)
        if isinstance(reply, int):
            return reply
        self.node_id, body = reply
        found = {}
        while body:
            line, _, body = body.partition(b"\n")
            number, size, *_ = line.split()
            found[int(number)], body = (None, body) if size == b"damaged" else _pieces(body)
        return found

    def contents(self):
        return {number: pieces[0] for number, pieces in self.readv((0, 1 << 62)).items()}


def leases_in(path):
    """Return each lease's owner, expiry, renew secret, cancel secret and node id."""
    whole = path.read_bytes()
    (tail,) = struct.unpack_from(">Q", whole, 92)
    (extra,) = struct.unpack_from(">I", whole, tail)
    assert len(whole) == tail + 4 + 92 * extra
    records = struct.iter_unpack(">II32s32s20s", whole[100:468] + whole[tail + 4 :])
    return [record for record in records if record[0]]

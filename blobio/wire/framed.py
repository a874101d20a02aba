"""The heads of the framed protocol, which docs/framed-protocol.md specifies."""

from __future__ import annotations

from blobio.blob import UNKNOWN_SIZE
from blobio.errors import BlobioError, ProtocolError, refusal
from blobio.text import one_line
from blobio.udig import is_valid

VERSION = 1
OPENING = b"framed "
HELLO = b"framed 1\n"
WELCOME = b"ok framed 1\n"
BYE = b"bye\n"
OK = b"ok 0\n"
GET = b"get 0 "
STILL_WORKING = b"part 0\n"

NAME_READS = ("name-get", "name-log", "name-list")
NAME_WRITES = ("name-set", "name-forget")

MAX_HEAD = 1024
MAX_BODY = 2 << 20  # any body that is not a blob


def parse_number(text: str) -> int:
    if text.isdigit() and text.isascii() and len(text) <= 19 and (number := int(text)) < 1 << 63:
        return number
    raise ProtocolError(f"expected a number, not {text[:40]!r}")


def parse_hello(line: bytes) -> int:
    """Return the newest version that the client speaks."""
    version = parse_number(line[len(OPENING) :].decode("latin-1").rstrip("\r\n"))
    if version < VERSION or line[-1:] != b"\n":
        raise ProtocolError(f"this server speaks version {VERSION}")
    return version


def format_head(word: str, size: int, arguments: str = "") -> bytes:
    """A request begins with its verb; a reply with `ok` or `part`."""
    shown = "-" if size == UNKNOWN_SIZE else size
    return (f"{word} {shown} {arguments}\n" if arguments else f"{word} {shown}\n").encode()


def parse_head(line: bytes) -> tuple[str, int, list[str]]:
    """Return the first word, the size of the body that follows, and the arguments."""
    if line[-1:] != b"\n":
        raise ProtocolError(f"a head must end in a newline within {MAX_HEAD} bytes")
    words = line.decode("latin-1").split()
    if len(words) < 2:
        raise ProtocolError("a head is a word, the size of its body, and any arguments")
    return words[0], UNKNOWN_SIZE if words[1] == "-" else parse_number(words[1]), words[2:]


def parse_gets(data: bytes) -> tuple[list[str], int]:
    """Return the udigs of the leading gets of whole blobs, and the length of those requests."""
    udigs = []
    for line in data.decode("latin-1").split("\n")[:-1]:
        if not (line[:6] == "get 0 " and is_valid(udig := line[6:])):
            break
        udigs.append(udig)
    return udigs, sum(map(len, udigs)) + len("get 0 \n") * len(udigs)


def format_piece(size: int) -> bytes:
    """What goes before each piece of a body of unknown size. Size 0 ends the body."""
    return b"%d\n" % size


def parse_piece(line: bytes) -> int:
    if line[-1:] != b"\n":
        raise ProtocolError("a piece must begin with its size and a newline")
    return parse_number(line.decode("latin-1").strip())


def format_refusal(error: BlobioError) -> bytes:
    sentence = one_line(str(error)).encode("ascii", "backslashreplace")
    return b"no %d %s\n" % (error.errno, sentence[: MAX_HEAD - 32])


def parse_refusal(line: bytes) -> BlobioError:
    errno, _, sentence = line[3:].decode("ascii", "replace").rstrip("\r\n").partition(" ")
    return refusal(parse_number(errno), one_line(sentence))

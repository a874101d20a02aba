"""Looking into a cache from outside."""

import contextlib
import json
import os
import urllib.error
import urllib.request

from blobio.blob import Blob
from blobio.client import new_dialer
from blobio.errors import BlobioError
from blobio.nodes import format_node
from blobio.tenure import COLLECTABLE
from blobio.transport import open_transport
from support.harness import cli, sha256

WITH_HTTP = ["127.0.0.1:0", "http://127.0.0.1:0"]


def held(server):
    return {f"{path.parts[-3]}:{path.name}" for path in server.root.glob("data/**/??/*")}


def gets(server, udig):
    return sum(record.verb == "get" and record.udig == udig for record in server.records())


def status(server):
    return json.loads(cli("status", "--root", server.root, "--json").stdout)


def dirty(server):
    return status(server)["dirty"]


def page(server, path):
    """Return the status and the text of a page of a server that listens WITH_HTTP."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        reply = opener.open(server.addresses[1] + path)
    except urllib.error.HTTPError as refusal:
        reply = refusal
    with reply:
        return reply.status, reply.read().decode("latin-1")


def gauge(server, name):
    """Return a metric's samples, in the order of the page."""
    lines = page(server, "/metrics")[1].splitlines()
    return [float(line.split()[-1]) for line in lines if line.startswith(f"biod_{name}")]


def transport_to(server):
    return open_transport(new_dialer(server.address, 30))


def stash(transport, blobs, pin, tenure=COLLECTABLE):
    """Store blobs for a name, as a save does. Return how many had to be sent."""
    udigs = [sha256(blob) for blob in blobs]
    held = transport.hold(pin, udigs, tenure)
    rows = zip(udigs, blobs, held, strict=True)
    sent = [Blob(udig, len(blob), blob) for udig, blob, is_held in rows if not is_held]
    for result in transport.stash_many(sent, tenure):
        if not isinstance(result, str):
            raise result
    return len(sent)


def tree_of(*groups):
    """Return the blobs of a node that links to a node for each group of blobs. That one is last."""
    middles = [format_node([(sha256(blob), False) for blob in group], b"") for group in groups]
    top = format_node([(sha256(middle), True) for middle in middles], b"")
    return [*(blob for group in groups for blob in group), *middles, top]


def save(transport, name, blobs, expected=None, tenure=COLLECTABLE):
    """Name the last of some blobs."""
    pin = os.urandom(16).hex()
    try:
        stash(transport, blobs, pin, tenure)
        return transport.catalog().set(name, sha256(blobs[-1]), expected)
    finally:
        with contextlib.suppress(BlobioError):
            transport.release(pin)

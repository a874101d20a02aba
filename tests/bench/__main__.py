import argparse
import importlib
import pkgutil
import tempfile

import bench
from bench.rig import Rig
from blobio.address import parse_address

MODULES = [
    importlib.import_module(f"bench.{module.name}")
    for module in pkgutil.iter_modules(bench.__path__)
    if module.name != "__main__"
]
SUITES = {suite.__name__: suite for module in MODULES for suite in getattr(module, "SUITES", ())}


def bio4d_address(text):
    address = parse_address("bio4:" + text.removeprefix("bio4:"))
    if address.host not in ("127.0.0.1", "localhost"):
        raise argparse.ArgumentTypeError("the peer must be on 127.0.0.1")
    return str(address)


parser = argparse.ArgumentParser(prog="make bench ARGS=")
parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)} (default: all)")
parser.add_argument("--bio4d", type=bio4d_address, help="the address of a scratch bio4d")
parser.add_argument("--rounds", type=int, default=5)
parser.add_argument("--blobs", type=int, default=1_000_000, help="the size of the large store")
parser.add_argument("--records", type=int, default=10_000_000, help="the size of the audit log")
parser.add_argument("--keys", type=int, default=1_000_000, help="the size of the keyed caches")
parser.add_argument("--files", type=int, default=100_000, help="the size of the large folder")
parser.add_argument("--folder", help="where to put the roots (default: the temporary folder)")
options = parser.parse_args()
if unknown := set(options.suites) - set(SUITES):
    parser.error(f"no such suite: {', '.join(unknown)}")
for name in options.suites or SUITES:
    with tempfile.TemporaryDirectory(dir=options.folder) as folder, Rig(folder, options) as rig:
        SUITES[name](rig)

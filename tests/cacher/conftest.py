import contextlib

import pytest

import blobio.cacher


@pytest.fixture
def start(serve):
    with contextlib.ExitStack() as stack:

        def start(*flags, **options):
            server = serve("--cacher", *flags, **options)
            return server, stack.enter_context(blobio.cacher.connect(server.root))

        yield start


@pytest.fixture
def small_disk(mount, root):
    """Put the root on a disk of so many MiB."""
    return lambda size: mount("-t", "tmpfs", "-o", f"size={size}m", "tmpfs", root)

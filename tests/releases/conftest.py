import contextlib

import pytest

from releases.installs import COMMITS, installed


@pytest.fixture(scope="session", params=COMMITS)  # so that it can skip before Ceph starts
def release(request):
    return installed(request.param)


@pytest.fixture
def serve_with(root):
    """Like `serve`, with the biod of the install that is given first."""
    with contextlib.ExitStack() as servers:

        def start(install, *flags, root=root, **options):
            return servers.enter_context(install.serve(root, *flags, **options))

        yield start

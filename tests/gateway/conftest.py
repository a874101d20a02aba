import pytest
from support.web import WEB, Web


@pytest.fixture
def web(serve, model):
    web = Web(serve(*model, "--max-blob-size", "8M", listen=WEB))
    yield web
    web.connection.close()

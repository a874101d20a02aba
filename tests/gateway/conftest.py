import pytest
from support.web import WEB, Web


@pytest.fixture
def web(serve, model):
    web = Web(serve(*model, "--max-blob-size", "8M", listen=WEB))
    yield web
    web.connection.close()


@pytest.fixture
def serve_spaces(serve, root):
    """Start a gateway with these tables in its settings file."""

    def start(tables, *flags, **options):
        (root / "etc").mkdir(parents=True, exist_ok=True)
        (root / "etc/biod.toml").write_text(tables)
        return serve(*(flags or ("--prefork", 3)), **{"listen": WEB} | options)

    return start

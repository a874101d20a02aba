"""--user, where that user cannot read the installation: nothing may be left to load on use."""

import ast
import json
import subprocess
import sys
from pathlib import Path

LIST_MODULES = """
import json, sys
from biod.service.privileges import _import_everything
_import_everything()
print(json.dumps({name: getattr(each, "__file__", "") for name, each in sys.modules.items()}))
"""
NEVER_AS_THE_USER = {
    "biod.install.files",
    "blobio.transport.classic",
    "blobio.transport.http",
    "blobio.transport.local",
    "multiprocessing.connection",
    "setproctitle",
}


def imported_on_use(path):
    for function in ast.walk(ast.parse(Path(path).read_text())):
        for node in ast.walk(function) if isinstance(function, ast.FunctionDef) else ():
            if isinstance(node, ast.ImportFrom):
                yield node.module
            elif isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)


def test_all_that_a_server_imports_on_use_is_loaded_first():
    loaded = json.loads(subprocess.check_output([sys.executable, "-c", LIST_MODULES]))
    ours = [path for name, path in loaded.items() if name.startswith(("biod.", "blobio."))]
    wanted = {name for path in ours for name in imported_on_use(path)}
    assert "blobio.transport.failover_names" in wanted
    assert wanted - loaded.keys() - NEVER_AS_THE_USER == set()

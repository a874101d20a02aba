"""A module for each kind of load. One that is added here joins the test."""

import importlib
import pkgutil

LOADS = {
    module.name: importlib.import_module(f"{__name__}.{module.name}").LOAD
    for module in pkgutil.iter_modules(__path__)
}

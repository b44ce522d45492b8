"""Decode LDPC codes by minimising the Bethe free energy, in JAX."""

import importlib as _importlib
import pkgutil as _pkgutil
import typing as _typing

__version__ = "0.1.0"

if _typing.TYPE_CHECKING:
    from bethejax._api import *  # noqa: F403
else:
    _MODULES = {module.name for module in _pkgutil.iter_modules(__path__)}  # noqa: F405

    # Names load on first use, so that `bethejax --help` does not wait for JAX.
    def __getattr__(name: str) -> object:
        # `from bethejax import errors` asks here first, and must not load everything.
        if name == "__all__" or not (name.startswith("_") or name in _MODULES):
            api = vars(_importlib.import_module("bethejax._api"))
            if name == "__all__":
                return sorted(x for x in api if not x.startswith("_"))
            if name in api:
                return globals().setdefault(name, api[name])
        raise AttributeError(f"module 'bethejax' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "__version__"]

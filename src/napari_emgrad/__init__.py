"""Open, deflicker and save serial-section microscopy volumes of any size.

The names in ``__all__`` are the public interface. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._errors import EmgradError, EmgradWarning

if TYPE_CHECKING:
    from .formats._open import open_volume
    from .formats._write import write_volume
    from .gradient._deflicker import deflicker
    from .gradient._filters import (
        amplify_gradients,
        compress_range,
        diffuse_edge_aware,
        suppress_gradients,
    )
    from .gradient._poisson import solve_poisson
    from .volume._volume import Volume

__version__ = "0.1.0"
__all__ = [
    "EmgradError",
    "EmgradWarning",
    "Volume",
    "amplify_gradients",
    "compress_range",
    "deflicker",
    "diffuse_edge_aware",
    "open_volume",
    "solve_poisson",
    "suppress_gradients",
    "write_volume",
]

_MODULE_OF = {
    "Volume": ".volume._volume",
    "amplify_gradients": ".gradient._filters",
    "compress_range": ".gradient._filters",
    "diffuse_edge_aware": ".gradient._filters",
    "suppress_gradients": ".gradient._filters",
    "deflicker": ".gradient._deflicker",
    "open_volume": ".formats._open",
    "solve_poisson": ".gradient._poisson",
    "write_volume": ".formats._write",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_MODULE_OF[name], __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

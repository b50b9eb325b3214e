"""How tiles are put together."""

from dataclasses import dataclass

from .._defaults import BLENDING, BLENDINGS, INTERPOLATION, INTERPOLATIONS
from .._errors import EmgradError


@dataclass(frozen=True)
class Style:
    blending: str = BLENDING
    interpolation: str = INTERPOLATION

    def __post_init__(self) -> None:
        for name, choices in (("blending", BLENDINGS), ("interpolation", INTERPOLATIONS)):
            if (value := getattr(self, name)) not in choices:
                raise EmgradError(f"Unknown {name} {value!r}. Choose from {', '.join(choices)}.")

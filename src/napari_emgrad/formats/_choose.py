"""Which array of a container is the stack."""

from collections.abc import Mapping
from pathlib import Path

from .._errors import EmgradError
from .._units import format_shape


def choose_array(container: Path | str, shapes: Mapping[str, tuple[int, ...]]) -> str:
    """The only volume, or failing that the only picture."""
    volumes = sorted(name for name, shape in shapes.items() if len(shape) >= 3)
    candidates = volumes or sorted(name for name, shape in shapes.items() if len(shape) == 2)
    if not candidates:
        raise EmgradError(f"{container}: holds no image array. Check the path inside the file.")
    if len(candidates) > 1:
        listed = ", ".join(f"{name} ({format_shape(shapes[name])})" for name in candidates[:10])
        raise EmgradError(
            f"{container}: holds {len(candidates)} images: {listed}. "
            f"Add one to the path, such as {container}/{candidates[0]}."
        )
    return candidates[0]

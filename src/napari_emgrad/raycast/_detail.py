"""How many levels coarser than the screen a view is drawn, so that it fits in the cache."""

from collections.abc import Callable, Hashable

_MARGIN = 0.8
_SPARSE = 0.7


class Detail:
    """It starts from an estimate, and never goes back to a level that overflowed in this view."""

    def __init__(self, slots: int) -> None:
        self.bias = self._least = self._most = 0
        self._slots, self._affordable, self._too_many = slots, float(slots), float("inf")
        self._kind: Hashable = None
        self._estimate: Callable[[int], float] = float

    def begin(self, estimate: Callable[[int], float], levels: int, kind: Hashable) -> None:
        """What was learnt holds for further views of one `kind`, such as those of a drag."""
        if kind != self._kind:
            self._kind, self._affordable, self._too_many = kind, self._slots, float("inf")
        self._estimate, self._least, self._most = estimate, 0, levels - 1
        fitting = (bias for bias in range(levels) if estimate(bias) <= self._affordable)
        self.bias = next(fitting, self._most)

    def overflowed(self) -> None:
        self._too_many = _MARGIN * self._estimate(self.bias)
        self._affordable = min(self._affordable, self._too_many)
        self.bias = self._least = min(self.bias + 1, self._most)

    def refine(self, used: int) -> bool:
        """For a whole picture that took `used` blocks. True if there is room for a finer one."""
        if self.bias <= self._least:
            return False
        share = max(used, 1) / max(self._estimate(self.bias), 1)
        # What is sparse or opaque gets more so, level by level.
        hoped = self._slots / share * (4 if share < _SPARSE else 1)
        if (finer := self._estimate(self.bias - 1)) > min(hoped, self._too_many):
            return False
        self.bias, self._affordable = self.bias - 1, max(self._affordable, finer)
        return True

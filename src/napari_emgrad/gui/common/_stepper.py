"""The buttons that step through the sections that need a look."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from typing import Any

from magicgui.widgets import Container, PushButton
from qtpy.QtWidgets import QWidget

from ._forms import add_shortcut


class Stepper(Container):
    """Back, Next and Accept. It moves the viewer's slider, and knows which section that shows.

    `stops` gives the sections to step through, in order. What Accept does is up to the widget.
    """

    def __init__(self, viewer: Any, stops: Callable[[], Sequence[int]]) -> None:
        self.stack: Any = None
        """The image layer whose sections are counted."""
        self._viewer = viewer
        self._stops = stops
        self.previous_button = PushButton(text="Back", tooltip="The previous section to look at.")
        self.next_button = PushButton(text="Next", tooltip="The next section to look at.")
        self.accept_button = PushButton(text="Accept", tooltip="This section lies right.")
        buttons = [self.previous_button, self.next_button, self.accept_button]
        super().__init__(widgets=buttons, layout="horizontal", labels=False)
        self.margins = (0, 0, 0, 0)
        self.previous_button.clicked.connect(self.go_to_previous)
        self.next_button.clicked.connect(self.go_to_next)

    def add_keys(self, owner: QWidget) -> None:
        """Give each button a key, which works while `owner` is shown."""
        add_shortcut(self.previous_button, ",", owner)
        add_shortcut(self.next_button, ".", owner)
        add_shortcut(self.accept_button, "Y", owner)

    def section_in_view(self) -> int:
        """Return the section at the slider, or the nearest if the slider is beyond the stack."""
        z = round(self.stack.world_to_data(self._viewer.dims.point)[0])
        return min(max(z, 0), int(self.stack.level_shapes[0][0]) - 1)

    def go_to(self, z: int) -> None:
        self._viewer.dims.set_point(-3, self.stack.data_to_world((z, 0, 0))[0])

    def go_to_next(self) -> None:
        """Go to the next stop, and from the last one to the first."""
        if stops := self._stops():
            self.go_to(stops[bisect_right(stops, self.section_in_view()) % len(stops)])

    def go_to_previous(self) -> None:
        """Go to the stop before, and from the first one to the last."""
        if stops := self._stops():
            self.go_to(stops[bisect_left(stops, self.section_in_view()) - 1])

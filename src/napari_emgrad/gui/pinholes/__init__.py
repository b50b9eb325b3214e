"""The Pin-hole alignment widget, which aligns scanned sections by the holes of pins.

A *mark* is the position of one hole in one section. The user sets the first ones by clicking, and
*tracking* finds them in the other sections. Start reading at ``_widget``, which makes the
changes. ``_controls`` lays the dock out, ``_report`` fills it, and ``_layers`` is the canvas.
"""

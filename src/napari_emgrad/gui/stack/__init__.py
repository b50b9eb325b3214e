"""The Section alignment widget. `_widget` has the controls, and `_layers` what the canvas shows."""

"""The Assemble widget, which goes from raw tiles or sections to a finished volume."""

"""The prior over written music, and the network that names a contour's semitone."""

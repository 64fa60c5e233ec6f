"""Makes more training material of what there is: other rooms, voices, styles and faults."""

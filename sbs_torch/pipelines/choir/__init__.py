"""A mixed recording to one line for each part."""

"""Private: the Lightning modules and data modules behind ``sbs train``."""

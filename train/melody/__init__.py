"""Training the melody network on voices and backings that are mixed as it goes."""

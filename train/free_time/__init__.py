"""Trains the network that finds notes in free time."""

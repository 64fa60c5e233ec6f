"""Trains the choir network, and counts the tables of the published model."""

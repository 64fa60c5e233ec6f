"""Trains the network that finds notes on a beat grid."""

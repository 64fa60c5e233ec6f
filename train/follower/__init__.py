"""Trains the score follower."""

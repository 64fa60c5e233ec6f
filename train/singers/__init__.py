"""Fits the hierarchy of singers."""

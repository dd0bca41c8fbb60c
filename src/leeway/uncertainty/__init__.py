"""Uncertainty sets, the scenarios in them, and their probability."""

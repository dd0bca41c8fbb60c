"""Beam models and their files."""

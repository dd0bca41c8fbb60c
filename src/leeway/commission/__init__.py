"""Fitting machine files to a clinic's beam data."""

"""Dose-volume histograms, goals and sampled setup errors."""

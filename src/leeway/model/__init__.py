"""Frozen values that every other package shares. Positions are DICOM patient coordinates (LPS) in mm."""

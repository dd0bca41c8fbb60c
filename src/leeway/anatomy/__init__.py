"""From contours and CT numbers to solids, partial volumes, the body outline and densities."""

"""Protocol files, and the matching of their roles to a case's ROIs."""

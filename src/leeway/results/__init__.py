"""What a run found: the schema of its files, and its wording."""

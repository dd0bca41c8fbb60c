"""The dose that is written and judged."""

"""The dose that is written and evaluated."""

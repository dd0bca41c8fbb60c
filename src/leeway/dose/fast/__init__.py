"""The dose that steers the optimizer: a table per beam, which any shift is looked up in."""

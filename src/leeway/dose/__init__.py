"""Ray tracing, beam's-eye dose tables and the look-ups in them."""

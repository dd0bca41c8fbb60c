"""Files, text, threads, numba and the network. Nothing here knows radiotherapy."""

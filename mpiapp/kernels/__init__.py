"""The beam and the matched filter, on CPU and GPU."""

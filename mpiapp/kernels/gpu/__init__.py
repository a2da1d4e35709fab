"""The beam and the matched filter in CUDA, driven through CuPy."""

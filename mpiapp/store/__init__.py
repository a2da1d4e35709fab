"""The run folder: its lock, checkpoints, results.h5 and the catalogs."""

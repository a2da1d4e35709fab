"""Source parameters of LFEs and their scaling (Farge et al. 2020)."""

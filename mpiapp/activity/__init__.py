"""LFE activity in space and time (Frank et al. 2014, sections 4 and 5)."""

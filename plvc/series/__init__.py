"""Bases, the blocked design, least squares and the choice of smoothness."""

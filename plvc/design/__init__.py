"""Bases, blocks of rows and least squares: the design, without its n x K matrix."""

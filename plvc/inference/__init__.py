"""Covariances, bands, the variance function and the wild bootstrap."""

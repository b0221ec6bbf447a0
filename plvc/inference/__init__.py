"""Covariances, bands, Wald tests and the wild bootstrap, for any estimator."""

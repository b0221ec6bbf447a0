"""The kernel profile least-squares estimator."""

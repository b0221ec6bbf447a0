"""One file for each estimator. All keep to `plvc.contract`."""

"""From a sample to a finished fit, and the numbers that are read from one."""

"""How smooth to be: criteria, penalties, bandwidths and the variance function."""

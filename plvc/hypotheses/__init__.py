"""The two sides of a specification test, put on the same rows and compared."""

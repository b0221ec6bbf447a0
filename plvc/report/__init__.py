"""Tables and plots. Only `plots` imports matplotlib."""

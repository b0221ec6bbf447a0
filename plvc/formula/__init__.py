"""From text to terms, and the encodings that predictions reuse. Only this imports patsy."""

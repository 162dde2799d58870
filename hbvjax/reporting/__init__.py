"""Tables, saved figures and the report."""

"""A report as LaTeX, as a web page and as a Word file."""

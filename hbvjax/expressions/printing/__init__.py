"""Writing syntax trees as text and as LaTeX."""

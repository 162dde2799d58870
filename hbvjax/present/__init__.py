"""Figures, tables, LaTeX and the report."""

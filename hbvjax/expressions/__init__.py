"""Expressions as people type them: the syntax tree, the parser and their values."""

"""Equations in plain text, as papers, XPP, Berkeley Madonna and odin have them."""

"""Compiled programs: made cheaply, side by side, and kept between runs."""

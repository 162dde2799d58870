"""The user's table, and the period that each of its counts covers."""

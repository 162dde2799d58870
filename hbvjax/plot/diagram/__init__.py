"""The flow diagram: which arrows it has, where everything goes, and its two drawings."""

"""A control problem on a grid in time: its nodes, its steps and its penalties."""

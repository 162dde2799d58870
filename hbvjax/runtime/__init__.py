"""The process that hbvjax runs in: its settings, devices, cache and clock."""

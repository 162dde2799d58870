"""How work is laid out on cores and GPUs."""

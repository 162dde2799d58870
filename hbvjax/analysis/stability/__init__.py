"""Evidence on global stability."""

"""What the four papers state, written out so that `reproduce.py` can check it."""

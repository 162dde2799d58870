"""Whether a few cases die out by chance, and how fast infection grows under noise."""

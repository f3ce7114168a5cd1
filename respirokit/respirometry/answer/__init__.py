"""The answers of a test, their plausibility, and replicates."""

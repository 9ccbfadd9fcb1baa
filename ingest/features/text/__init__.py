"""Text to words and n-grams."""

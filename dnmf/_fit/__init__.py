"""The public functions and `Result`: checking arguments, and putting the answer together."""

"""The entry points: each checks its arguments, and has its stages planned and run."""

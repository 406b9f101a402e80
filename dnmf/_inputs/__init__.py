"""From what the user passes to an engine that reads it."""

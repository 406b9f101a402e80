"""A fitted model as a record, and what can be read out of it. Nothing here fits."""

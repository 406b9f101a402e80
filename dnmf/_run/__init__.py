"""A fit as a list of stages on one loop. `plan` makes the list; no file imports a method."""

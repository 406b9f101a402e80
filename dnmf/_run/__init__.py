"""A fit as a few stages on one loop. `plan` has their order, and no file here imports a method."""

"""A fit as a list of stages on one loop. `plan` holds the policy, and no file knows a method."""

"""Tables of every kind, and the one set of rules that makes a matrix of them."""

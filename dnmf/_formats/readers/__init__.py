"""Other people's files and objects, each read into a `Matrix`."""

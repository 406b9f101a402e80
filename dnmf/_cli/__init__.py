"""The command line. Only `main` and `arguments` load before a command is known."""

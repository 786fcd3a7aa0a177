"""One module for each command, which `main.py` imports only if it is chosen.

Each has a `DESCRIPTION` and perhaps an `EPILOG` for its help, `configure(parser)`, which adds its
arguments, and `run`: an async function from the options to the exit code.
"""

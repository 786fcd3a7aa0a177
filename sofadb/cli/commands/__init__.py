"""One module for each command, which `main.py` imports only if it is chosen.

Each has `configure(parser)`, which describes the command, adds its arguments and sets `run`: an
async function from the options to the exit code.
"""

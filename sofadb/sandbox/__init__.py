"""Users' code runs in worker processes: merge scripts in Python, design functions in JavaScript."""

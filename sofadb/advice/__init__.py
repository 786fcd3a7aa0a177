"""What merging does to a database's open conflicts, and the rules that would settle them.

`conflicts.py` reads them one document at a time, `guesses.py` names rules that may fit a clash, and
`advisor.py` keeps those that the real merge bears out. Nothing here writes to the database.
"""

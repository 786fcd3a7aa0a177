"""Work on a whole database or store: compaction, backup, check and repair."""

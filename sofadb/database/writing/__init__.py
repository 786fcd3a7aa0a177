"""The write path. `write.py` is a client's way in, and `push.py` a replicator's."""

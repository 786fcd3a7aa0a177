"""Stores: ordered bytes with an atomic, conditional commit. They know nothing of documents."""

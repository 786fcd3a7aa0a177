"""Databases: the rules of `history`, applied to documents that are kept in a store."""

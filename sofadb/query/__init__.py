"""Queries: Mango and map/reduce views, over one kind of index."""

"""Mango: selectors, and the queries that find documents by them."""

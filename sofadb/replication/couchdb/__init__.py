"""Replicating in CouchDB's protocol, which both ends speak as soon as one is not a SofaDB."""

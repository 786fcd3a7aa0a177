"""CouchDB's HTTP API. A handler parses, calls the database and renders."""

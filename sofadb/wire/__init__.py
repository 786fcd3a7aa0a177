"""What travels to and from a database, and how it is checked. Nothing here reads or writes data."""

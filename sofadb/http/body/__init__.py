"""Reading large request bodies in bounded memory."""

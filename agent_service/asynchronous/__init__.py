"""A group in the asynchronous mode: its membership, its streams and its saved state."""

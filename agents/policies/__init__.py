"""A learned controller: its networks, and the function that flies and is exported."""

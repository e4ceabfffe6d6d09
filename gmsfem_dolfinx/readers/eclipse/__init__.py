"""Eclipse decks, and a simulator's binary files."""

"""What each command does with a case."""

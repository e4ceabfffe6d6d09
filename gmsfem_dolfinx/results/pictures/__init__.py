"""Pictures and animations of results."""

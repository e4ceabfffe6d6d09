"""The folder of a run: its lock, and what is written while the run goes on."""

"""From the files that a case names to its inputs."""

"""What every layer needs from MPI."""

#!/bin/bash
#SBATCH --job-name=gmsfem
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --time=02:00:00
#SBATCH --signal=TERM@120
#SBATCH --requeue

# Activate the environment that has DOLFINx here. Its MPI must be the one that srun starts.

# Two minutes before the time limit, SIGTERM makes the run save a checkpoint and exit.
# Submitting this script again goes on from there, on any number of tasks.
srun gmsfem run case.toml --out results/case --resume

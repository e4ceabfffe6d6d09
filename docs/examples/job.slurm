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
# --mpi=pmi2 suits the MPICH of the DOLFINx wheel; `srun --mpi=list` shows the choices for others.
# Without --kill-on-bad-exit=1, the other ranks would wait for one that has died.
srun --mpi=pmi2 --kill-on-bad-exit=1 gmsfem run case.toml --out results/case --resume

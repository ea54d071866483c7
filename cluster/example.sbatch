#!/bin/bash
# A batch script of your own, in place of `stochupd submit`: one node, with a worker on each core.
#
#   sbatch cluster/example.sbatch CAMPAIGN.toml
#
# For several nodes, ask for more tasks and add: --set cluster.kind=slurm --set cluster.mode=allocation

#SBATCH --job-name=stochupd
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=4
#SBATCH --time=04:00:00
# Three minutes before the time limit, the run saves its work and requeues this job.
#SBATCH --signal=B:USR1@180
#SBATCH --requeue
#SBATCH --open-mode=append

set -e
trap '' USR1
# module load python; source ~/venv/bin/activate

# exec: the signal goes to this shell only, so the run must take its place.
exec stochupd run "$@"

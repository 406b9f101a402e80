#!/bin/bash
# From this folder, with dnmf[slurm] on the PATH:  sbatch fit.sbatch INPUT OUTPUT_FOLDER [RANK]
# This job is the driver. It submits the workers as jobs of their own.
#SBATCH --job-name=dnmf
#SBATCH --time=04:00:00
#SBATCH --cpus-per-task=4
#SBATCH --mem=8G
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@300

# Each worker's job. Any of dask-jobqueue's settings can be given in this way.
export DASK_JOBQUEUE__SLURM__CORES=${DASK_JOBQUEUE__SLURM__CORES:-8}
export DASK_JOBQUEUE__SLURM__MEMORY=${DASK_JOBQUEUE__SLURM__MEMORY:-16GB}
export DASK_JOBQUEUE__SLURM__WALLTIME=${DASK_JOBQUEUE__SLURM__WALLTIME:-04:00:00}
export DASK_DNMF__WORKER_TIMEOUT=${DASK_DNMF__WORKER_TIMEOUT:-2h}  # they may queue for long

python fit.py "$1" "$2" "${3:-120}" "${WORKER_JOBS:-4}" &
driver=$!

# Shortly before the wall time, have the driver save its checkpoint, and queue up again.
trap 'kill -TERM $driver; wait $driver || scontrol requeue "$SLURM_JOB_ID"; exit' USR1
wait $driver

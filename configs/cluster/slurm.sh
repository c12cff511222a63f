#!/bin/bash
# A run on a Ray cluster that lasts as long as a Slurm allocation:
#
#   sbatch configs/cluster/slurm.sh my-job.yaml
#
# Submit it from a shell in which `georce` and `ray` are on PATH, on a file system that all nodes
# share. A job that is pre-empted or nears its time limit is requeued, and continues.
#
#SBATCH --job-name=georce
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=32
#SBATCH --mem=128G
#SBATCH --gpus-per-node=4
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --no-kill
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@120
set -euo pipefail

config=${1:?Give the configuration file}
head=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | sed -n 1p) # where this script runs
port=$((20000 + SLURM_JOB_ID % 10000))

RAY_AUTH_TOKEN=$(od -An -N32 -tx1 /dev/urandom | tr -d ' \n')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0
export RAY_TMPDIR=/tmp/ray-$SLURM_JOB_ID

# Ray would count the whole node, not this job's part of it. Slurm ends the nodes with the job.
node=(ray start --block --num-cpus="$SLURM_CPUS_PER_TASK" --num-gpus="${SLURM_GPUS_ON_NODE:-0}")
# In bytes. An eighth is left for Ray and the coordinator, and only sums pass through the store.
node+=(--memory=$((SLURM_MEM_PER_NODE * 7 / 8 << 20)) --object-store-memory=$((1 << 30)))
step=(srun --nodes=1 --ntasks=1 --cpus-per-task="$SLURM_CPUS_PER_TASK" --overlap)

"${step[@]}" --nodelist="$head" "${node[@]}" --head --port="$port" --include-dashboard=false &
timeout 300 bash -c "until ray status --address=$head:$port &>/dev/null; do sleep 2; done"
for other in $(scontrol show hostnames "$SLURM_JOB_NODELIST" | sed 1d); do
    "${step[@]}" --nodelist="$other" "${node[@]}" --address="$head:$port" &
done

# With wait_seconds, georce waits until the head's own node is up. Work begins there, and spreads to
# the others as they join.
georce run "$config" --continue --set cluster.address="$head:$port" --set cluster.wait_seconds=600 &
coordinator=$!

checkpoint_and_requeue() {
    kill -TERM "$coordinator"
    wait "$coordinator" || true
    scontrol requeue "$SLURM_JOB_ID"
}
trap checkpoint_and_requeue USR1
wait "$coordinator"

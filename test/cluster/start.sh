#!/usr/bin/env bash
# Runs a one-node Slurm from the scratch folder $1 until standard input closes. Start it under `unshare --net --uts`.
set -euo pipefail
cd "$1"

hostname localhost
ip link set lo up
ip addr add 127.0.0.2/8 dev lo # Without a second address, name lookup fails.

mkdir state spool
(umask 077 && head -c 1024 /dev/urandom >munge.key)
echo "CgroupPlugin=cgroup/v1" >cgroup.conf
echo "Name=gpu File=/dev/null" >gres.conf
cat >slurm.conf <<END
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$PWD/munge.socket
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
DefMemPerCPU=4096
GresTypes=gpu
StateSaveLocation=$PWD/state
SlurmdSpoolDir=$PWD/spool
SlurmctldPidFile=$PWD/slurmctld.pid
SlurmdPidFile=$PWD/slurmd.pid
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=8192 Gres=gpu:1
PartitionName=main Nodes=ALL Default=YES State=UP
PartitionName=other Nodes=ALL State=UP
PartitionName=closed Nodes=ALL State=DOWN
END
export SLURM_CONF=$PWD/slurm.conf

trap 'kill $(jobs -p); wait' EXIT
munged --foreground --force --key-file="$PWD/munge.key" --socket="$PWD/munge.socket" \
  --pid-file="$PWD/munge.pid" --seed-file="$PWD/munge.seed" &>munged.log &
until [[ -S munge.socket ]]; do
  kill -0 $!
  sleep 0.1
done
slurmctld -D &>slurmctld.log &
slurmd -D -N localhost &>slurmd.log &
echo started
read -r || true

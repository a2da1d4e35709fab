#!/bin/bash
# Run a command against a private Slurm on this machine, with 8 stand-in GPUs on each node.
#
#   tests/cluster/with_slurm.sh COMMAND...
#
# Everything runs in new network, process and mount namespaces. So the daemons can reach loopback
# only, meet no other Slurm, and are ended by the kernel when this script ends, however it ends.
set -euo pipefail

if (($$ != 1)); then
    exec unshare --net --pid --uts --mount-proc --fork --kill-child bash "$0" "$@"
fi
trap 'exit 130' INT TERM
ulimit -c 0

ip link set lo up
# Slurm resolves no address on a machine that has 127.0.0.1 alone.
ip address add 127.0.0.2/8 dev lo
hostname localhost
mount -t tmpfs -o mode=755 tmpfs /run
mount -t tmpfs tmpfs /dev/shm

state=/run/slurm
mkdir -p $state/{controller,gpus,node{1,2}/tmp} /run/munge
for gpu in {0..7}; do
    mknod -m 666 "$state/gpus/gpu$gpu" c 1 3
done
echo "127.0.0.1 localhost node1 node2" >$state/hosts
mount --bind $state/hosts /etc/hosts
export SLURM_CONF=$state/slurm.conf
cat >"$SLURM_CONF" <<CONF
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=cred_expire=5
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/%n
TmpFS=$state/%n/tmp
SlurmdPidFile=$state/%n.pid
SlurmdLogFile=$state/%n.log
SlurmctldPidFile=$state/controller.pid
SlurmctldLogFile=$state/controller.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
PropagateResourceLimits=NONE
MessageTimeout=60
MpiDefault=pmix
MailProg=/bin/true
GresTypes=gpu
NodeName=DEFAULT CPUs=32 RealMemory=65536 Gres=gpu:8
NodeName=node1 NodeHostname=node1 NodeAddr=127.0.0.1 Port=6821
NodeName=node2 NodeHostname=node2 NodeAddr=127.0.0.1 Port=6822
PartitionName=all Nodes=ALL Default=YES State=UP
CONF
echo "Name=gpu File=$state/gpus/gpu[0-7] Flags=nvidia_gpu_env" >$state/gres.conf
if dpkg --compare-versions "$(dpkg-query -W -f '${Version}' slurmd)" ge 24.05; then
    echo CgroupPlugin=disabled >$state/cgroup.conf
fi

mungekey --create --keyfile $state/munge.key
munged --force --key-file $state/munge.key --log-file $state/munge.log --seed-file $state/munge.seed
slurmctld
# Each node has a name of its own, so that MPI and the lock take it for another machine.
for node in node1 node2; do
    unshare --uts sh -c "hostname $node && slurmd -N $node"
done
until [[ $(sinfo --noheader --format='%D %T' 2>/dev/null) == "2 idle" ]]; do
    if ((SECONDS > 120)); then
        tail -n 30 $state/*.log >&2
        echo "$0: Slurm did not start" >&2
        exit 1
    fi
    sleep 0.5
done

export MPIAPP_TEST_SLURM=1
# Open MPI shuns loopback between nodes.
export OMPI_MCA_btl_tcp_if_include=lo

# In the background, so that the trap need not wait for it.
"$@" <&0 &
wait $!

#!/bin/bash
# Run a command against a private Slurm on this machine: four nodes, 8 stand-in GPUs on each.
#
#   tests/cluster/with_slurm.sh COMMAND...
#
# Everything runs in new network, process and mount namespaces. So the daemons can reach nothing
# outside, meet no other Slurm, and are ended by the kernel when this script ends, however it ends.
# The command and the controller share them; each node has its own, joined by a bridge.
set -euo pipefail

if (($$ != 1)); then
    exec unshare --net --pid --uts --mount-proc --fork --kill-child bash "$0" "$@"
fi
trap 'exit 130' INT TERM
ulimit -c 0

ip link set lo up
ip link add switch type bridge
ip address add 192.0.2.100/24 dev switch
ip link set switch up
hostname head
# What a test mounts later reaches the nodes, as a shared file system would.
mount --make-rshared /
mount -t tmpfs -o mode=755 tmpfs /run
mount -t tmpfs tmpfs /dev/shm

state=/run/slurm
mkdir -p $state/{controller,gpus} /run/{munge,local,spool,chosen}
for gpu in {0..7}; do
    mknod -m 666 "$state/gpus/gpu$gpu" c 1 3
done
{
    echo "127.0.0.1 localhost"
    echo "192.0.2.100 head"
    for n in {1..4}; do echo "192.0.2.$n node$n"; done
} >$state/hosts
mount --bind $state/hosts /etc/hosts
export SLURM_CONF=$state/slurm.conf
cat >"$SLURM_CONF" <<CONF
ClusterName=test
SlurmctldHost=head
SlurmUser=root
AuthInfo=cred_expire=5
StateSaveLocation=$state/controller
SlurmdSpoolDir=/run/spool
TmpFS=/run/local/%n
TaskProlog=$state/prolog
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
MessageTimeout=10
TCPTimeout=2
KillWait=2
ReturnToService=2
PreemptType=preempt/partition_prio
PreemptMode=CANCEL
MpiDefault=pmix
MailProg=/bin/true
GresTypes=gpu
NodeName=DEFAULT CPUs=32 RealMemory=65536 Gres=gpu:8
NodeName=node[1-4]
PartitionName=all Nodes=ALL Default=YES PriorityTier=2 PreemptMode=OFF
PartitionName=cancelled Nodes=node1 PriorityTier=1 PreemptMode=CANCEL GraceTime=3
PartitionName=requeued Nodes=node2 PriorityTier=1 PreemptMode=REQUEUE GraceTime=3
CONF
cat >$state/prolog <<'PROLOG'
#!/bin/sh
echo "export TMPDIR=/run/local/$SLURMD_NODENAME"
PROLOG
chmod +x $state/prolog
echo "Name=gpu File=$state/gpus/gpu[0-7] Flags=nvidia_gpu_env" >$state/gres.conf
if dpkg --compare-versions "$(dpkg-query -W -f '${Version}' slurmd)" ge 24.05; then
    echo CgroupPlugin=disabled >$state/cgroup.conf
fi

mungekey --create --keyfile $state/munge.key
munged --force --key-file $state/munge.key --log-file $state/munge.log --seed-file $state/munge.seed
slurmctld
for n in {1..4}; do
    bash "$(dirname "$0")/boot_node.sh" "$n"
done
until [[ $(sinfo --noheader --partition=all --format='%D %T' 2>/dev/null) == "4 idle" ]]; do
    if ((SECONDS > 60)); then
        tail -n 30 $state/*.log >&2
        echo "$0: Slurm did not start" >&2
        exit 1
    fi
    sleep 0.5
done

export MPIAPP_TEST_SLURM=1

# In the background, so that the trap need not wait for it.
"$@" <&0 &
wait $!

#!/bin/bash
# Start node $1 of with_slurm.sh, with its own network, host name, processes and temporary folders.
# Killing the process in /run/slurm/node$1.init switches it off; link$1 is its port on the switch.
set -euo pipefail
n=$1

if (($$ != 1)); then
    [[ $(hostname) == head && -e /run/slurm/slurm.conf ]] || exit 2
    ip link delete "link$n" 2>/dev/null || true
    ip netns delete "node$n" 2>/dev/null || true
    ip netns add "node$n"
    ip link add "link$n" type veth peer name eth0 address "02:00:00:00:00:0$n" netns "node$n"
    ip link set "link$n" master switch up
    setsid nsenter --net="/run/netns/node$n" unshare --pid --uts --ipc --mount-proc \
        --propagation slave --fork --kill-child bash "$0" "$n" &>>"/run/slurm/boot$n.log" </dev/null &
    echo $! >"/run/slurm/node$n.init"
    exit
fi

hostname "node$n"
ip link set lo up
ip address add "192.0.2.$n/24" dev eth0
ip link set eth0 up
for folder in /dev/shm /run/{local,spool,chosen}; do
    mount -t tmpfs tmpfs "$folder"
done
# MPI libraries look their interfaces up in /sys, which still shows the machine's.
mkdir /run/local/sys
mount -t sysfs sysfs /run/local/sys
for folder in class/net devices/virtual/net; do
    mount --bind "/run/local/sys/$folder" "/sys/$folder"
done
mkdir -m 1777 "/run/local/node$n"
slurmd -N "node$n"
# As the first process, this shell collects the orphans.
while :; do
    sleep 3600
done

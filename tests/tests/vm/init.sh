#!/bin/busybox sh
# shellcheck shell=sh
# The guest's first process. It runs each line from the second serial port, and reports its status.
/bin/busybox --install -s /bin
mkdir -p /dev /proc /run /sys /tmp /var
ln -s /run /var/run
mount -t devtmpfs dev /dev
mount -t proc proc /proc
mount -t sysfs sys /sys
mount -t bpf bpf /sys/fs/bpf
# aya parses the kernel's BTF at each start, which is slow under emulation. The object uses none of it.
mount -t tmpfs empty /sys/kernel/btf
for module in /modules/*; do
    insmod "$module"
done
cd /test || exit

ip() { /sbin/ip "$@"; }

# Waits until an address answers, by when its neighbour is known.
reach() {
    for _ in $(seq 120); do
        ping -c 1 -W 1 "$@" >/dev/null 2>&1 && return
        sleep 0.2
    done
    return 1
}

exec </dev/ttyS1 >/dev/ttyS1 2>&1
stty raw -echo
echo '@@ 0'
# In a subshell, as BusyBox's `read` loses the start of a line when a child stops or ends.
while line=$(read -r line && echo "$line"); do
    command eval "$line" </dev/null
    printf '\n@@ %s\n' $?
done

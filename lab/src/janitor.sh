#!/bin/sh
# Waits for its input to end, then removes all that belongs to the run whose folder is $1.
dir=${1:?}
trap '' HUP INT TERM
read -r _

for group in "$dir"/groups/*; do
    [ -e "$group" ] && kill -s KILL -- "-${group##*/}"
done
for netns in /run/netns/"${dir##*/}"-*; do
    [ -e "$netns" ] && ip netns delete "${netns##*/}"
done
for mount in "$dir"/mounts/*; do
    [ -e "$mount" ] && umount --lazy "$mount"
done
# A process that was just killed may still finish a write.
rm -rf --one-file-system "$dir" || { sleep 1; rm -rf --one-file-system "$dir"; }

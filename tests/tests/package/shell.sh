#!/bin/sh
# The guest's service for the test. It runs each line from the second serial port, and reports its status.
mount -o ro /dev/nvme0n2 /mnt
for module in /mnt/*.ko; do
    insmod "$module"
done

exec </dev/ttyS1 >/dev/ttyS1 2>&1
stty raw -echo
echo '@@ 0'
while read -r line; do
    (eval "$line") </dev/null >/run/printed 2>&1
    status=$?
    cat /run/printed
    printf '\n@@ %s\n' $status
done

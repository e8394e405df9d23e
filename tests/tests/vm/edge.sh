#!/bin/busybox sh
# shellcheck shell=sh
# Functions for the guest's shell that make an edge host of it. The namespace `switch` has the far
# end of each cable, and routes between them and eth0.

far() { ip -n switch "$@"; }

# Names the ends of cable N `nicN` and `farN`. Their addresses are 02:00:00:00:END:N.
sort_cables() {
    ip netns add switch || return
    ip netns exec switch sysctl -w net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1 \
        net.ipv6.conf.default.accept_dad=0 || return
    for device in /sys/class/net/eth*; do
        read -r mac <"$device/address"
        case $mac in
        02:00:00:00:01:0?) echo "link set ${device##*/} name nic${mac##*:0}" ;;
        02:00:00:00:02:0?) echo "link set ${device##*/} netns switch name far${mac##*:0}" ;;
        esac
    done | ip -batch - || return
    ip link set eth0 netns switch
}

# bond NAME CABLE CABLE OPTIONS: a bond at each end of two cables, with VLAN 100 on it. The switch's
# VLAN has a MAC address of its own, so a reply that has lost its tag goes no further.
bond() {
    for end in "ip nic" "far far"; do
        ${end% *} -batch - <<END || return
link add $1 type bond miimon 100 $4
link set ${end#* }$2 master $1
link set ${end#* }$3 master $1
link set $1 up
link add link $1 name $1.100 type vlan id 100
END
    done
    far link set "$1.100" address "02:00:00:00:03:0$2"
}

# Succeeds once all members of both bonds carry packets, and then makes cable 0 the active one.
members_are_up() (
    cd /sys/class/net || exit
    # 63 is synchronised, collecting and distributing (IEEE 802.1AX).
    [ "$(sort -u nic[0-3]/carrier)" = 1 ] &&
        [ "$(sort -u nic[0-3]/bonding_slave/mii_status)" = up ] &&
        [ "$(sort -u nic[23]/bonding_slave/ad_*_oper_port_state)" = 63 ] &&
        ip link set backup type bond active_slave nic0
)

# bridge NAME CABLE: a bridge whose MAC address is not its port's.
bridge() {
    ip link add "$1" address "02:00:00:00:04:0$2" type bridge mcast_snooping 0 &&
        ip link set "nic$2" master "$1" up
}

# tunnel NAME: a tun device at each end.
tunnel() {
    socat "TUN,tun-name=$1,iff-no-pi" TUN,tun-name=fartun,iff-no-pi &
    reach_file /sys/class/net/fartun && ip link set fartun netns switch
}

reach_file() {
    until [ -e "$1" ]; do
        kill -0 $! || return
        sleep 0.1
    done
}

# segment N DEVICE FAR-DEVICE: addresses for both ends, and the routes to the segment's clients.
segment() {
    far -batch - <<END || return
link set $3 up
address add 198.18.$1.1/24 dev $3
address add 2001:db8:1:$1::1/64 dev $3 nodad
END
    ip -batch - <<END
link set $2 up
address add 198.18.$1.53/24 dev $2
address add 2001:db8:1:$1::53/64 dev $2 nodad
route add 198.19.$1.0/24 via 198.18.$1.1
route add 2001:db8:2:$1::/64 via 2001:db8:1:$1::1
END
}

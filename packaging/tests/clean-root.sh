#!/bin/bash
# Runs as the first process inside a clean root that holds /root/turnout.deb, /root/interfaces, and in
# /etc/openvswitch a conf.db that has a bridge named `old`. scripts/test-install sets that up.
set -euo pipefail
export PATH=/usr/sbin:/usr/bin:/sbin:/bin

# expect TEXT COMMAND...
expect() {
    local found
    found=$("${@:2}" | xargs)
    [[ $found == "$1" ]] && return
    echo "FAILED: ${*:2}: expected '$1', found '$found'" >&2
    exit 1
}

dpkg --install /root/turnout.deb
expect "" dpkg --verify turnout
systemd-analyze verify --man=no turnout{,-ifupdown,-hostname}.service
test -e /etc/systemd/system/multi-user.target.wants/turnout.service
for program in {,ovs-}{vswitchd,vsctl,ofctl,appctl,dpctl}; do
    "$program" --version >/dev/null
    expect 1 zgrep -c '^\.TH' "/usr/share/man/man8/$program.8.gz"
    # shellcheck source=/dev/null
    source "/usr/share/bash-completion/completions/$program"
    complete -p "$program" >/dev/null
done
echo "ok: the package installs"

ovs-vswitchd --detach -vconsole:warn
expect old ovs-vsctl list-br
cmp /etc/openvswitch/conf.db /var/backups/conf.db.before-turnout
echo "ok: it takes over Open vSwitch's database"

mkdir -p /run/network
ip netns add host
for n in 1 2 3; do
    ip link add "eth$n" type veth peer name "far$n" netns host
done
ip -n host address add 192.0.2.2/24 dev far1
ip -n host link set far1 up
cp /root/interfaces /etc/network
ifup --all --allow=ovs
expect "br1 br2 old" vsctl list-br
expect "100 Linux" vsctl get port vlan100 tag -- br-get-external-id br1 made-on
expect "balance-tcp active" vsctl get port bond0 bond_mode lacp
expect "gre 198.51.100.2" vsctl get interface gre1 type options:remote_ip
expect "1400 9000 9000" cat /sys/class/net/{vlan100,eth2,eth3}/mtu
ping -q -c 3 -i 0.2 -w 60 192.0.2.2 >/dev/null
ovs-appctl fdb/show br2
echo "ok: bridges from /etc/network/interfaces forward"

ifdown --allow=ovs br2
expect "br1 old" vsctl list-br
dpkg --purge turnout 2>&1 | grep -v "not empty so not removed"
test ! -e /usr/bin/ovs-vsctl
expect "" ip -brief link show type tun
grep -q vlan100 /var/lib/openvswitch/conf.db
echo "ok: removal leaves the configuration, and no TAP"

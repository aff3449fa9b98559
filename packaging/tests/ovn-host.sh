#!/bin/bash
# Runs as the first process inside a copy-on-write view of a machine that has ovn-host, with /root/turnout.deb and
# /root/openvswitch-switch_*.deb. It moves the host to Turnout and back. scripts/test-install sets that up.
set -euo pipefail
export PATH=/usr/sbin:/usr/bin:/sbin:/bin DEBIAN_FRONTEND=noninteractive
ovn_ctl=/usr/share/ovn/scripts/ovn-ctl

# The daemons are started by hand, as their units would start them.
printf '#!/bin/sh\nexit 101\n' >/usr/sbin/policy-rc.d
chmod +x /usr/sbin/policy-rc.d
rm -rf /var/lib/ovn/* /var/lib/openvswitch/conf.db
ln -sf /var/lib/openvswitch/conf.db /etc/openvswitch/conf.db
mkdir -p /run/lock
ip link set lo up

start_open_vswitch() {
    /usr/share/openvswitch/scripts/ovs-ctl --no-ovs-vswitchd --system-id=host1 start
    ovs-vswitchd --pidfile --detach --log-file -vconsole:off
}

# Starts ovn-controller, and checks that the logical switch forwards.
check_chassis() {
    "$ovn_ctl" start_controller --ovn-manage-ovsdb=no --no-monitor
    ovn-nbctl --timeout=60 --wait=hv sync
    ip netns exec vm1 ping -q -c 1 -w 60 10.0.0.2 >/dev/null
    [[ $(ovn-sbctl --bare --columns=name list chassis) == host1 ]]
    echo "ok: $1"
}

stop_chassis() {
    ovn-appctl -t ovn-controller exit --restart
    ovs-appctl exit --cleanup
    while [[ -e /run/ovn/ovn-controller.pid || -e /run/openvswitch/ovs-vswitchd.pid ]]; do sleep 0.1; done
}

start_open_vswitch
"$ovn_ctl" start_northd
ovs-vsctl set Open_vSwitch . external_ids:ovn-remote=unix:/run/ovn/ovnsb_db.sock external_ids:ovn-encap-type=geneve \
    external_ids:ovn-encap-ip=127.0.0.1 external_ids:ovn-bridge-datapath-type=netdev \
    -- add-br br-int -- set bridge br-int datapath_type=netdev fail_mode=secure
ovn-nbctl ls-add inside
for n in 1 2; do
    ip netns add "vm$n"
    ip link add "vm$n" up type veth peer name eth0 address "02:00:00:00:00:0$n" netns "vm$n"
    ip -n "vm$n" address add "10.0.0.$n/24" dev eth0
    ip -n "vm$n" link set eth0 up
    ovs-vsctl add-port br-int "vm$n" -- set interface "vm$n" "external_ids:iface-id=vm$n"
    ovn-nbctl lsp-add inside "vm$n" -- lsp-set-addresses "vm$n" "02:00:00:00:00:0$n 10.0.0.$n"
done
check_chassis "the host forwards with Open vSwitch"

stop_chassis
ovs-appctl -t ovsdb-server exit
apt-get -qq install --yes --no-install-recommends /root/turnout.deb
[[ $(dpkg-query --show --showformat='${db:Status-Status}' ovn-host) == installed ]]
[[ $(readlink /usr/bin/ovs-ofctl) == ofctl ]]
vswitchd --detach --log-file -vconsole:off
check_chassis "it forwards with Turnout"
"$ovn_ctl" stop_controller --no-monitor
dpkg --install /root/turnout.deb
check_chassis "ovn-controller stops and starts, and the package installs over itself"

stop_chassis
apt-get -qq install --yes --no-install-recommends /root/openvswitch-switch_*.deb
[[ -z $(dpkg-divert --list turnout) && -z $(dpkg --verify openvswitch-common | grep /usr/bin/ || true) ]]
start_open_vswitch
check_chassis "it forwards with Open vSwitch again"

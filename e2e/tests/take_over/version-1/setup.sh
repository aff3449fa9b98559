#!/bin/sh
# A sandbox with something in every table. `configure` is the part that the database holds.
set -e
configure() {
    vsctl add-br br0 -- set bridge br0 fail_mode=secure rstp_enable=true mcast_snooping_enable=true \
        -- add-bond br0 bond p1 p2 lacp=active \
        -- add-port br0 p3 -- set interface p3 bfd:enable=true cfm_mpid=3 -- add-port br0 p4 -- add-port br0 p5 \
        -- add-br br1 -- set bridge br1 stp_enable=true -- add-port br1 p6
}
configure
[ "${1-}" != configure ] || exit 0
appctl time/stop
appctl time/warp 40000 1000
ofctl -O OpenFlow15 add-meter br0 'meter=1 pktps bands=type=drop rate=1000'
ofctl -O OpenFlow15 add-group br0 group_id=1,type=all,bucket=normal
ofctl -O OpenFlow15 add-flows br0 - <<END
priority=9,hard_timeout=100,in_port=p4,udp,actions=meter:1,ct(commit,zone=7,nat(src=10.0.0.200:3000)),group:1
priority=9,idle_timeout=50,tcp,actions=ct(commit,alg=ftp)
priority=0,actions=normal
END
ofctl mod-port br0 p3 no-flood
from=dl_src=02:00:00:00:00:01,nw_src=10.0.0.1,nw_dst=10.0.0.2,nw_ttl=64
appctl netdev-dummy/receive p4 "udp,$from,udp_src=5,udp_dst=6" "tcp,$from,tcp_src=5,tcp_dst=21,tcp_flags=syn"
# An IGMP report for 239.1.1.1.
appctl netdev-dummy/receive p5 01005e01010102000000000508004500001c000000000102bfd90a000005ef0101011600f9fcef010101
appctl fdb/add br0 p5 0 02:00:00:00:00:55
appctl tnl/neigh/set br0 10.0.0.7 02:00:00:00:00:07
appctl time/warp 5000 1000

#!/bin/bash
# play.sh SEQUENCE: plays a sequence to the sandbox whose files are in $OVS_RUNDIR, and prints each command and its
# output. A sequence has one shell command on each line, which may use what is defined here. Every command must
# succeed, so one that should fail starts with "!".
# shellcheck disable=SC2034,SC2317,SC2329 # Only sequences use these names.

ETH='eth(src=02:00:00:00:00:01,dst=02:00:00:00:00:02)'
RAW="$ETH,eth_type(0x1234)"
IP='ipv4(src=10.0.0.1,dst=10.0.0.2,proto=17,tos=0,ttl=9,frag=no),udp(src=1,dst=2)'
UDP="$ETH,eth_type(0x0800),$IP"
TAGGED="$ETH,eth_type(0x8100),vlan(vid=5,pcp=3),encap(eth_type(0x0800),$IP)"

vsctl() { ovs-vsctl --timeout=30 "$@"; }
ofctl() { ovs-ofctl --timeout=30 "$@"; }
appctl() { ovs-appctl --timeout=30 "$@"; }

# bridge NAME [SETTING...]
bridge() {
    local name=$1 && shift
    bridges=$((bridges + 1))
    vsctl add-br "$name" -- set bridge "$name" datapath_type=dummy fail_mode=secure \
        "other_config:hwaddr=02:00:00:00:0b:0$bridges" "$@"
}

# ports BRIDGE N...: adds the dummy ports pN, which write down what they send.
ports() {
    local bridge=$1 n commands=() && shift
    for n; do
        commands+=(-- add-port "$bridge" "p$n" -- set interface "p$n" type=dummy "ofport_request=$n"
            "options:tx_pcap=$PWD/p$n.pcap")
    done
    vsctl "${commands[@]}"
}

# end NAME PEER N [SETTING...]: the words that make an interface one end of a patch cable.
end() { echo -- set interface "$1" type=patch "options:peer=$2" "ofport_request=$3" "${@:4}"; }

# flows BRIDGE FLOW...: replaces the bridge's flows.
flows() { printf '%s\n' "${@:2}" | ofctl -voff -O "OpenFlow${version:-15}" replace-flows "$1" - && appctl revalidator/purge; }

# Open vSwitch forwards in the turn after it has answered.
rx() { appctl netdev-dummy/receive "$@" && appctl version >/dev/null; }

# warp MILLISECONDS [STEP]
warp() { appctl time/warp "$1" "${2:-100}" >/dev/null; }

# sent PORT...: the frames that each has sent since the last call, in hexadecimal.
sent() {
    local port offset size length
    for port; do
        offset=${read_up_to[$port]:-24} size=$(stat -c %s "$port.pcap")
        while ((offset < size)); do
            length=$(od -An -j $((offset + 8)) -N4 -tu4 "$port.pcap")
            echo "$port: $(od -An -v -w"$((length))" -j $((offset + 16)) -N "$((length))" -tx1 "$port.pcap" | tr -d ' ')"
            offset=$((offset + 16 + length))
        done
        read_up_to[$port]=$offset
    done
}

# outcome ARGUMENT...: a trace's datapath actions, and why it failed if it did.
outcome() { appctl ofproto/trace "$@" | grep -E '^(Datapath actions|Translation failed)'; }

# Puts the terms of each line in order, where that is each switch's own choice.
unordered() {
    local line
    while read -r line; do tr -s ', ' '\n' <<<"$line" | sort | paste -sd' '; done
}

# listen VERSION BRIDGE [ARGUMENT...] starts a monitor, and heard prints what it has received since the last call.
listen() {
    [[ ! -e ovs-ofctl.pid ]] || { appctl -t ovs-ofctl exit && eventually test ! -e ovs-ofctl.pid; }
    # It must answer a probe within a few steps of the clock.
    nice -n -10 ovs-ofctl -O "OpenFlow$1" --detach --no-chdir --pidfile monitor "${@:2}" >>monitor.log 2>&1
}

heard() {
    appctl -t ovs-ofctl ofctl/barrier
    sed -E '/BARRIER/d; s/ \(xid=0x[0-9a-f]+\)//' monitor.log
    : >monitor.log
}

# eventually COMMAND...: waits until it succeeds.
eventually() {
    local deadline=$((SECONDS + 30))
    until "$@" >/dev/null 2>&1; do
        ((SECONDS < deadline)) || return
        sleep 0.02
    done
}

# becomes TABLE ROW CONDITION...: lets time pass until a row is so.
becomes() {
    local steps
    for ((steps = 0; steps < 200; steps++)); do
        [[ -z $(vsctl --bare --columns=name find "$1" "name=$2" "${@:3}") ]] || return 0
        warp 500
    done
    return 1
}

# hide PATTERN...: blanks what follows each, up to the next separator, where it is chance or each switch's own choice.
hide() {
    local IFS='|'
    sed -E "s/($*)[^ ,()]+/\1_/g"
}

exec 3<"$1" 2>&1
cd "$OVS_RUNDIR" || exit
set -o pipefail
bridges=0
declare -A read_up_to
appctl time/stop
while IFS= read -r line <&3; do
    [[ $line && $line != '#'* ]] || continue
    echo "\$ $line"
    eval "$line" 3<&- || { echo FAILED && appctl version >/dev/null; } || exit
done

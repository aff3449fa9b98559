//! The OpenFlow pipeline in a running daemon.

use e2e::{Switch, wait_for};

fn packets(switch: &Switch, filter: &str) -> u64 {
    let flows = switch.ofctl(&format!("dump-flows br0 {filter}"));
    flows.split("n_packets=").skip(1).map(|rest| rest.split(',').next().unwrap().parse::<u64>().unwrap()).sum()
}

#[test]
fn tcp_crosses_tables_a_label_a_group_and_a_patch_port() {
    let switch = Switch::start();
    switch.add_bridge("br0", "fail_mode=secure");
    switch.add_bridge("br1", "fail_mode=secure");
    switch.vsctl(
        "add-port br0 to1 -- set interface to1 type=patch options:peer=to0 ofport_request=10 \
         -- add-port br1 to0 -- set interface to0 type=patch options:peer=to1 ofport_request=10",
    );
    let (near, far) = (switch.add_host(1, "br0"), switch.add_host(2, "br1"));
    switch.ofctl("-O OpenFlow13 add-group br0 group_id=1,type=select,bucket=output:10,bucket=output:10");
    switch.add_flows(
        "br0",
        &["priority=2,in_port=1,ip,actions=dec_ttl,push_mpls:0x8847,group:1", "priority=1,actions=flood"],
    );
    switch.add_flows(
        "br1",
        &["priority=2,mpls,actions=pop_mpls:0x0800,goto_table:1", "priority=1,actions=flood", "table=1,tcp,actions=2"],
    );
    near.transfer(&far);
    assert!(packets(&switch, "ip") > 0);
}

#[test]
fn a_learned_flow_forwards_the_reply() {
    let switch = Switch::start();
    switch.add_bridge("br0", "fail_mode=secure");
    let (near, far) = (switch.add_host(1, "br0"), switch.add_host(2, "br0"));
    switch.add_flows(
        "br0",
        &[
            "actions=learn(table=1,priority=9,cookie=7,eth_dst=eth_src,output:in_port),resubmit(,1)",
            "table=1,priority=0,actions=flood",
        ],
    );
    near.transfer(&far);
    wait_for("the learned flows to count", || packets(&switch, "cookie=7/-1") > 0);
}

#[test]
fn a_trace_reads_as_it_does_in_open_vswitch() {
    let steps = [Switch::sandbox(), Switch::ovs()].map(|switch| {
        switch.add_bridge("br0", "fail_mode=secure");
        switch.add_flows(
            "br0",
            &[
                "cookie=3,tcp,actions=load:7->reg0,resubmit(,1),clone(dec_ttl,LOCAL),write_actions(9),goto_table:2",
                "table=1,ip,reg0=7,actions=move:reg0[0..3]->reg1[4..7],resubmit(,5),mod_nw_dst:10.0.0.9",
            ],
        );
        let trace = switch.appctl("ofproto/trace br0 in_port=1,tcp,nw_ttl=9,tp_dst=80");
        trace.split_once("Megaflow: ").unwrap().0.to_owned()
    });
    assert_eq!(steps[0], steps[1]);
}

//! What a port is given, and what it leaves behind.

use super::*;

#[test]
fn an_aggregate_stays_whole_for_the_kernel_and_is_cut_for_others() {
    let rig = Rig::with(vec![
        set(KeyField::Ipv4Src, 0x0a00_004d),
        Action::PushVlan { tpid: 0x8100, tci: 9 },
        output(2),
        output(3),
    ]);
    rig.send_all(1, [aggregate()]);
    let expected: Vec<_> = segments("10.0.0.77:1000").iter().map(|frame| tagged(frame, [0x81, 0, 0, 9])).collect();
    assert_eq!(rig.sent(2), expected);
    let [(mut whole, mut offload)] = rig.sent_with_offloads(3).try_into().unwrap();
    assert_eq!((offload.checksum_start, offload.segment_size), (38, 1000));
    offload.finish_checksum(&mut whole);
    assert_eq!(whole, tagged(&tcp("10.0.0.77:1000", B, ACK | PSH | FIN, 100, 1, &[7; 2500]), [0x81, 0, 0, 9]));
}

#[test]
fn a_frame_over_the_mtu_is_dropped_and_counted_but_tags_are_free() {
    let rig = Rig::with(vec![output(2)]);
    let full = tagged(&udp(A, B, &[0; 1472]), [0x81, 0, 0, 9]);
    [&full, &udp(A, B, &[0; 1473]), &vec![0; 13]].into_iter().for_each(|frame| rig.send(1, frame));
    assert_eq!(rig.sent(2), [full]);
    let totals = rig.datapath.totals();
    assert_eq!((totals.dropped(DropReason::TooLong), totals.dropped(DropReason::Runt)), (1, 1));
    assert_eq!(rig.datapath.port_counters(PortId(2)).tx_dropped, 1);
}

#[test]
fn a_removed_port_takes_its_megaflows_and_counters_with_it() {
    let rig = Rig::with(vec![output(2)]);
    rig.send(1, &udp(A, B, b""));
    rig.datapath.remove_port(PortId(2));
    assert_eq!(rig.datapath.flow_count(), 0);
    let again = rig.datapath.add_port("new", Arc::new(Wire::default()), PortSettings::default()).unwrap();
    assert_eq!((again, rig.datapath.port_counters(again)), (PortId(2), PortCounters::default()));
}

#[test]
fn a_sandbox_numbers_ports_after_their_names_as_open_vswitch_does() {
    let datapath = Datapath::new(Clock::new()).unwrap();
    datapath.number_ports_by_name();
    let names = ["br0", "p2", "vxlan_sys_4789", "eth2", "p0", "gre_sys", "br-int", "a7b8", "p99999999999"];
    let numbers = names.map(|name| datapath.add_virtual_port(name, "dummy").unwrap().0);
    assert_eq!(numbers, [100, 2, 4789, 1, 3, 4, 5, 7, 6]);
}

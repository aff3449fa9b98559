//! Flushing tracked connections.

use openflow::message::{Message, parse_ct_flush};

use crate::bench::{Bench, frame};

/// A datagram from 10.0.0.1 port `source` to 10.0.0.2 port 53.
fn datagram(source: u8) -> Vec<u8> {
    let ip = [0x45, 0, 0, 28, 0, 0, 0, 0, 64, 17, 0x66, 0xcf, 10, 0, 0, 1, 10, 0, 0, 2];
    [&frame(1)[..12], &[8, 0], &ip, &[0, source, 0, 53, 0, 8, 0, 0]].concat()
}

#[test]
fn a_flush_takes_only_the_connections_that_it_describes() {
    let (mut bench, client) = Bench::managed();
    bench.flows(client, &["ip,in_port=1,actions=ct(commit,zone=1),3", "ip,in_port=2,actions=ct(commit,zone=2),3"]);
    for port in [1, 2] {
        (1..=4).for_each(|source| assert_eq!(bench.receive(port, datagram(source)), [3]));
    }
    let flush = |words: &[&str]| Message::CtFlush(parse_ct_flush(words).unwrap());
    let steps = [
        (flush(&["ct_nw_src=10.0.0.2"]), [4, 4]),
        (flush(&["ct_nw_proto=6"]), [4, 4]),
        (flush(&["zone=1", "ct_nw_proto=17,ct_tp_src=1"]), [3, 4]),
        (flush(&["ct_nw_proto=17,ct_nw_src=10.0.0.1", "ct_nw_proto=17,ct_tp_dst=2"]), [2, 3]),
        (Message::CtFlushZone(1), [0, 3]),
        (flush(&[]), [0, 0]),
    ];
    for (request, left) in steps {
        bench.accept(client, &request);
        assert_eq!([1, 2].map(|zone| bench.switch.datapath().conntrack().zone_len(zone)), left, "{request:?}");
    }
}

#[test]
fn a_flush_selects_by_the_masked_bits_of_marks_and_labels() {
    let (mut bench, client) = Bench::managed();
    let exec = "exec(move:udp_src[]->ct_mark[0..15],move:udp_src[]->ct_label[112..127])";
    bench.flows(client, &[&format!("udp,in_port=1,actions=ct(commit,{exec}),3")]);
    (1..=8).for_each(|source| assert_eq!(bench.receive(1, datagram(source)), [3]));
    let label = |bits: u128| format!("{:#x}", bits << 112);
    let odd = format!("labels={}/{}", label(1), label(1));
    for (words, left) in [(&["mark=0"][..], 8), (&["mark=8"], 7), (&["mark=4/4", &odd], 5), (&[&odd], 3)] {
        bench.accept(client, &Message::CtFlush(parse_ct_flush(words).unwrap()));
        assert_eq!(bench.switch.datapath().conntrack().len(), left, "{words:?}");
    }
}

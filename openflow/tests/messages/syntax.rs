//! Text, and the bytes that `ovs-ofctl` 3.1 sent for it.

use openflow::message::*;
use openflow::{Names, Protocol};

fn body(message: &Message, protocol: Protocol) -> Vec<u8> {
    message.to_bytes(protocol, 1).unwrap()[8..].to_vec()
}

#[test]
fn bundle_lines_give_the_bytes_that_ovs_ofctl_sends() {
    let select = "group group_id=8,type=select,selection_method=hash,selection_method_param=5,\
        fields(ip_src=255.255.0.0,tcp_dst),bucket=weight:3,1,bucket=watch_port:2,watch_group:8,2";
    let cases = [
        (
            select,
            Protocol::Of15,
            "00000100 00000008 00500000 ffffffff 00200010 00000000 00000010 00000001 00000000 00000000 00000008 \
             00030000 00300010 00000001 00000010 00000002 00000000 00000000 00000008 00010000 00010008 00000002 \
             00020008 00000008 ffff0036 0000154d 00000001 00000000 68617368 00000000 00000000 00000000 00000000 \
             00000005 80001604 ffff0000 80001c02 ffff0000",
        ),
        (
            select,
            Protocol::Of13,
            "00000100 00000008 00200003 ffffffff ffffffff 00000000 00000010 00000001 00000000 00000000 00200001 \
             00000002 00000008 00000000 00000010 00000002 00000000 00000000",
        ),
        (
            "group insert_bucket group_id=6,command_bucket_id=last,bucket=bucket_id:9,watch_port:1,2",
            Protocol::Of10,
            "00002320 0000001f 00030000 00000006 00180000 fffffffe 00180008 00000009 00000008 00020000 00010008 00000001",
        ),
        ("group add_or_mod group_id=7,type=all", Protocol::Of11, "80000000 00000007"),
        (
            "packet-out in_port=1,packet=ffffffffffff0000000000010806,actions=2",
            Protocol::Of15,
            "ffffffff 00100000 0001000c 80000004 00000001 00000000 00000010 00000002 00000000 00000000 \
             ffffffffffff0000000000010806",
        ),
    ];
    for (text, protocol, expected) in cases {
        assert_eq!(
            body(&parse_bundle_entry(text, Names::none()).unwrap().0, protocol),
            crate::bytes(expected),
            "{text}"
        );
    }
}

#[test]
fn meters_maps_and_tuples_give_the_bytes_that_ovs_ofctl_sends() {
    let meter = "meter=3,pktps,burst,stats,bands=type=drop,rate=10,burst_size=5,type=drop,rate=20,burst_size=9";
    let mappings = parse_tlv_mappings("{class=0xffff,type=0,len=4}->tun_metadata0").unwrap();
    let reply = "ct_ipv6_src=fc00::1,ct_ipv6_dst=fc00::2,ct_nw_proto=6,ct_tp_src=1,ct_tp_dst=2";
    let cases = [
        (
            Message::MeterMod(MeterMod::parse(meter, MeterCommand::Add).unwrap()),
            "0000000e 00000003 00010010 0000000a 00000005 00000000 00010010 00000014 00000009 00000000",
        ),
        (
            Message::TlvTableMod(TlvTableMod { command: TlvCommand::Add, mappings }),
            "00002320 00000018 00000000 00000000 ffff0004 00000000",
        ),
        (
            Message::CtFlush(parse_ct_flush(&["", reply]).unwrap()),
            "00002320 00000020 06000000 00000000 00010048 00000000 00000014 fc000000 00000000 00000000 00000001 \
             00000000 00010014 fc000000 00000000 00000000 00000002 00000000 00020008 00010000 00030008 00020000",
        ),
    ];
    for (message, expected) in cases {
        assert_eq!(body(&message, Protocol::Of13), crate::bytes(expected));
    }
}

#[test]
fn mistakes_are_located_and_explained() {
    let cases = [
        ("group group_id=1,tpye=all", 18, "did you mean \"type\""),
        ("group group_id=1,type=all,bucket=1,bucket=actions=ouptut:2", 51, "did you mean \"output\""),
        ("group group_id=1,type=all,bucket=weight:5,1", 34, "only a select group"),
        ("group group_id=1,type=indirect,bucket=1,bucket=2", 48, "one bucket"),
        ("group group_id=4294967041,type=all", 16, "4294967040"),
        ("group delete group_id=1,bucket=1", 32, "takes no bucket"),
        ("packet-out in_port=1,nw_src=10.0.0.1,packet=00", 22, "not a pipeline field"),
        ("packet-out in_port=flood,packet=00", 20, "cannot arrive"),
        ("meter meter=1", 1, "flow, group or packet-out"),
    ];
    for (text, column, words) in cases {
        let error = parse_bundle_entry(text, Names::none()).unwrap_err();
        assert!(error.column == column && error.to_string().contains(words), "{text}: {}: {error}", error.column);
    }
}

#[test]
fn buckets_without_ids_take_the_lowest_free_ones() {
    let (change, _) =
        GroupMod::parse("group_id=1,type=all,bucket=1,bucket=bucket_id:0,2,bucket=3", None, Names::none()).unwrap();
    assert_eq!(change.group.buckets.iter().map(|bucket| bucket.id).collect::<Vec<_>>(), [1, 0, 2]);
}

#[test]
fn a_deletion_that_names_no_group_is_for_all() {
    let parse = |text| parse_bundle_entry(text, Names::none()).unwrap();
    assert_eq!(parse("group delete"), parse("group delete group_id=all"));
}

/// These bytes and lines are from `ovs-ofctl` 3.5.
#[test]
fn marks_labels_and_sampled_fields_are_sent_and_printed_as_ovs_does() {
    let flush = |words: &str| Message::CtFlush(parse_ct_flush(&words.split(' ').collect::<Vec<_>>()).unwrap());
    let sample = |arguments: &str| {
        let text = format!("flow actions=sample(probability=9,collector_set_id=1,{arguments})");
        parse_bundle_entry(&text, Names::none()).unwrap().0
    };
    let cases = [
        (flush("mark=1"), "00000000 00000000 00030008 00000001", "zone=0 mark=0x1 'ct_ipv6_src"),
        (
            flush("zone=5 mark=0x10/0xf0 labels=0x2/0xff"),
            "00020008 00050000 00030008 00000010 00040008 000000f0 00050014 00000000 00000000 00000000 00000002 \
             00000000 00060014 00000000 00000000 00000000 000000ff 00000000",
            "zone=5 mark=0x10/0xf0 labels=0x2/0xff '",
        ),
        (
            flush("labels=0x112233445566778899aabbccddeeff00"),
            "00000000 00050014 11223344 55667788 99aabbcc ddeeff00 00000000",
            "zone=0 labels=0x112233445566778899aabbccddeeff00 '",
        ),
        (
            sample("obs_domain_id=reg1[4..11],obs_point_id=7,sampling_port=2,egress"),
            "ffff0028 00002320 00330009 00000001 00010204 01070000 00000000 00000007 00020200 00000000",
            "obs_domain_id=NXM_NX_REG1[4..11],obs_point_id=7,sampling_port=2,egress)",
        ),
        (
            sample("obs_domain_id=5,obs_point_id=ct_label[96..127]"),
            "ffff0028 00002320 00330009 00000001 00000000 00000005 0001d810 181f0000 ffff0000 00000000",
            "obs_domain_id=5,obs_point_id=NXM_NX_CT_LABEL[96..127])",
        ),
    ];
    for (message, end, text) in cases {
        let bytes = message.to_bytes(Protocol::Of13, 1).unwrap();
        assert!(bytes.ends_with(&crate::bytes(end)), "{text}: {bytes:02x?}");
        assert!(describe(&bytes).contains(text), "{}", describe(&bytes));
    }
    assert!(parse_bundle_entry("flow actions=sample(probability=9,obs_point_id=xreg0)", Names::none()).is_err());
}

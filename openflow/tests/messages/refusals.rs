//! Bad requests, and the error with which ovs-vswitchd 3.1 answered each.

use openflow::Error::*;
use openflow::Protocol;
use openflow::message::Message;

#[test]
fn bad_requests_get_the_errors_that_ovs_gives() {
    let cases = [
        (4, 99, "", OFPBRC_BAD_TYPE),
        (4, 20, "0000000000000000", OFPBRC_BAD_LEN),
        (4, 4, "00123456 00000001", OFPBRC_BAD_VENDOR),
        (4, 4, "00002320 000003e7", OFPBRC_BAD_SUBTYPE),
        (4, 18, "00630000 00000000", OFPBRC_BAD_STAT),
        (1, 16, "00630000", OFPBRC_BAD_STAT),
        (4, 18, "00000000 00000000 00000000 00000000", OFPBRC_BAD_LEN),
        (4, 18, "ffff0000 00000000 00002320 00000063", OFPBRC_BAD_SUBTYPE),
        (4, 18, "ffff0000 00000000 00002321 00000063", OFPBRC_BAD_VENDOR),
        (4, 18, "00040000 00000000 00100000 00000000", OFPBAC_BAD_OUT_PORT),
        (4, 9, "00040000", OFPSCFC_BAD_FLAGS),
        (4, 24, "00000009 00000000 0000000000000000", OFPRRFC_BAD_ROLE),
        (4, 4, "00002320 0000000a 00000005", OFPRRFC_BAD_ROLE),
        (4, 4, "00002320 00000014 010000000000 0001", NXBRC_MUST_BE_ZERO),
        (4, 4, "00002320 00000010 00000005", OFPBRC_EPERM),
        (4, 4, "00002320 00000018 0000000000000000 ffff0103 00020000", NXTTMFC_BAD_OPT_LEN),
        (4, 4, "00002320 00000018 0000000000000000 ffff0104 00400000", NXTTMFC_BAD_FIELD_IDX),
        (4, 15, "00090000 00000001", OFPGMFC_BAD_COMMAND),
        (4, 15, "00000900 00000001", OFPGMFC_BAD_TYPE),
        (4, 15, "00000200 00000001", OFPGMFC_INVALID_GROUP),
        (4, 15, "00000000 00000001 00080000 00000000 00000000 00000000", OFPGMFC_BAD_BUCKET),
        (4, 15, "00000000 00000018 00100003 ffffffff ffffffff 00000000", OFPGMFC_INVALID_GROUP),
        (4, 15, "00000000 00000018 00100000 00000001 ffffffff 00000000", OFPGMFC_WATCH_UNSUPPORTED),
        (4, 15, "00000300 00000018 00100000 ffffffff ffffffff 00000000", OFPGMFC_INVALID_GROUP),
        (4, 15, "00000300 00000019 00100000 00100000 ffffffff 00000000", OFPGMFC_BAD_WATCH),
        (4, 15, "00020000 00000018 00100000 ffffffff ffffffff 00000000", OFPGMFC_INVALID_GROUP),
        (6, 15, "00000000 00000020 00000000 00000001", OFPGMFC_BAD_BUCKET),
        (6, 15, "00030000 00000001 00000000 ffffffff", OFPGMFC_BAD_BUCKET),
        (6, 15, "00000000 00000020 00100000 ffffffff 00080000 00000001 00080000 00000001", OFPGMFC_BAD_BUCKET),
        (6, 15, "00000000 00000020 00080000 ffffffff 00080000 ffffff01", OFPGMFC_BAD_BUCKET),
        (6, 15, "00000000 00000020 00000000 ffffffff ffff0008 0000154d", OFPBPC_BAD_LEN),
        (5, 17, "01000000 00000000 00040008 00000000", OFPBRC_BAD_TYPE),
        (5, 34, "00000000 00000003 058e0008 00000001", OFPBFC_MSG_UNSUP),
        (4, 4, "00002320 00000020 00010000 00000000", NXBRC_MUST_BE_ZERO),
        (4, 29, "00090001 00000001", OFPMMFC_BAD_COMMAND),
        (4, 29, "00000003 00000001", OFPMMFC_BAD_FLAGS),
        (4, 29, "00000001 00000001 00010008 00000000", OFPBRC_BAD_LEN),
        (4, 29, "00000001 00000005 00090010 00000001 00000000 00000000", OFPMMFC_BAD_BAND),
        (4, 13, "ffffffff ffffff00 00000000 00000000", OFPBRC_BAD_PORT),
        (6, 13, "ffffffff 00000000 00010004 00000000", OFPBRC_BAD_PORT),
        (6, 13, "ffffffff 00000000 00010012 80000004 00000001 80000a02 08000000 00000000", OFPBRC_PIPELINE_FIELDS_ONLY),
    ];
    for (version, type_code, body, error) in cases {
        let request = crate::framed(version, type_code, body);
        assert_eq!(Message::decode(&request, Protocol::Of10), Err(error), "type {type_code}: {body}");
    }
}

#[test]
fn surplus_that_ovs_overlooks_is_accepted() {
    let flows =
        "00010000 00000000 ff000000 ffffffff ffffffff 00000000 0000000000000000 0000000000000000 00010004 00000000";
    for (version, type_code, plain, padded) in [
        (4, 18, flows, format!("{flows} 0000000000000000").as_str()),
        (6, 15, "00020000 00000001 00000000 ffffffff", "00020000 00000001 00080000 ffffffff 00080000 00000001"),
    ] {
        let decode = |body| Message::decode(&crate::framed(version, type_code, body), Protocol::Of10).unwrap();
        assert_eq!(decode(padded), decode(plain));
    }
}

/// Open vSwitch 3.5 gives these codes. 3.1 ignores the property, and flushes every connection.
#[test]
fn a_flush_with_an_unknown_property_is_refused() {
    for (property, error) in [
        ("00090010 00000000 00000000 00000000", OFPBPC_BAD_TYPE),
        ("00000010 00000000 00090008 00000000", OFPBPC_BAD_TYPE),
        ("ffff0010 00002320 00000001 00000000", OFPBPC_BAD_EXP_TYPE),
    ] {
        let message = crate::bytes(&format!("0404002800000007 0000232000000020 0000000000000000 {property}"));
        assert_eq!(Message::decode(&message, Protocol::Of13), Err(error));
    }
}

//! Default MAC addresses, and so datapath IDs. They depend on nothing that comes and goes, so they need no storage.

use packet::MacAddr;

/// The default address of a bridge, or of another interface that the switch makes.
///
/// It is a hash of the name and of the root row's UUID, which is unique to one `conf.db`. It therefore also survives
/// deleting and re-adding the bridge, as ifupdown does at each boot. Controllers know switches by it: never change it.
pub(crate) fn default_mac(root_row: &str, name: &str) -> MacAddr {
    // FNV-1a, then the finalizer of SplitMix64 so that similar names differ in every byte.
    let step = |hash: u64, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    let hash = root_row.bytes().chain(name.bytes()).fold(0xcbf2_9ce4_8422_2325, step);
    let hash = (hash ^ hash >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let hash = (hash ^ hash >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    let [a, b, c, d, e, f, ..] = (hash ^ hash >> 31).to_be_bytes();
    // Unicast, and locally administered.
    MacAddr([a & !1 | 2, b, c, d, e, f])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bridges_identity_is_the_same_in_every_release() {
        let mac = default_mac("6f768993-5148-411d-a368-fba1f586ae5a", "br0");
        assert_eq!(mac.to_u64(), 0x2efb_c614_0ebf);
    }
}

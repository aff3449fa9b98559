//! Reading a predecessor's state.

use crate::successor::{SAMPLE, import, import_patched};

#[test]
fn state_that_is_cut_short_is_refused_and_changed_bytes_panic_nothing() {
    assert_eq!(import_patched(&[]), Ok((4, 2)));
    let mut random = fastrand::Rng::with_seed(1);
    let rounds = std::env::var("PROPTEST_CASES").map_or(40, |cases| cases.parse().unwrap());
    for _ in 0..rounds {
        assert!(import(&[&SAMPLE[0][..random.usize(..SAMPLE[0].len())]], SAMPLE[1]).is_err());
        let _ = import_patched(&[(); 12].map(|()| random.u8(..)));
    }
}

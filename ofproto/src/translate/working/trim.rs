//! Shortening a finished list of datapath actions.

use datapath::Action;
use packet::{KeyField, MacAddr, be32, put32};

use super::narrow;

/// Whether the action only changes the packet, so that it is useless unless another follows.
pub(super) fn is_edit(action: &Action) -> bool {
    use Action::*;
    matches!(
        action,
        Set { .. }
            | DecrementTtl
            | PushVlan { .. }
            | PopVlan
            | PushMpls { .. }
            | PopMpls { .. }
            | EncapMpls { .. }
            | DecapMpls { .. }
            | PushEthernet { .. }
            | PopEthernet
            | PushNsh(_)
            | PopNsh
            | PushPbb { .. }
            | PopPbb
            | CopyTtlIn
            | CopyTtlOut
            | PushTunnel(_)
            | ClearConntrack
    )
}

/// Drops the edits at the end of a list, does a last clone's work on the packet itself, and has each header pushed
/// with the values that it is then given.
#[inline]
pub(super) fn trim_actions(actions: &mut Vec<Action>) {
    while let Some(last) = actions.pop_if(|last| is_edit(last) || matches!(last, Action::Clone(_))) {
        if let Action::Clone(nested) = last {
            actions.extend(nested);
        }
    }
    actions.dedup_by(fold_into_push);
}

/// Makes `push` do the work of `next` too, and says so, if that sets a field of the pushed header.
fn fold_into_push(next: &mut Action, push: &mut Action) -> bool {
    let Action::Set { field, value, mask } = *next else { return false };
    let merged = |old: u64| u128::from(old) & !mask | value & mask;
    match (&mut *push, field) {
        (Action::PushMpls { entry, .. } | Action::EncapMpls { entry, .. }, KeyField::Mpls0) => {
            *entry = narrow(merged((*entry).into()));
        }
        (Action::PushEthernet { source: address, .. }, KeyField::EthSrc)
        | (Action::PushEthernet { destination: address, .. }, KeyField::EthDst) => {
            *address = MacAddr::from_u64(narrow(merged(address.to_u64())));
        }
        (Action::PushNsh(header), _) => return set_nsh_field(header, field, narrow(value), narrow(mask)).is_some(),
        // The addresses go first, so that the label's own values come next to its push.
        (Action::PushMpls { .. }, KeyField::EthSrc | KeyField::EthDst) => {
            std::mem::swap(next, push);
            return false;
        }
        _ => return false,
    }
    true
}

/// RFC 8300, 2.2 to 2.4.
fn set_nsh_field(header: &mut [u8], field: KeyField, value: u32, mask: u32) -> Option<()> {
    let has_fixed_context = header.get(2) == Some(&1);
    let (offset, bits): (usize, u32) = match field {
        KeyField::NshFlags => (0, 0x3000_0000),
        KeyField::NshTtl => (0, 0x0fc0_0000),
        KeyField::NshSpi => (4, 0xffff_ff00),
        KeyField::NshSi => (4, 0xff),
        KeyField::NshC1 if has_fixed_context => (8, u32::MAX),
        KeyField::NshC2 if has_fixed_context => (12, u32::MAX),
        KeyField::NshC3 if has_fixed_context => (16, u32::MAX),
        KeyField::NshC4 if has_fixed_context => (20, u32::MAX),
        _ => return None,
    };
    let (value, mask) = (value << bits.trailing_zeros(), mask << bits.trailing_zeros() & bits);
    let word = be32(header, offset)? & !mask | value & mask;
    put32(header, offset, word);
    Some(())
}

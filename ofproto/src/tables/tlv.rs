//! The table that maps Geneve options to `tun_metadata` fields.

use std::sync::Arc;

use openflow::message::{TlvCommand, TlvTableMod};
use openflow::{Error, TlvTable};

use super::Store;
use crate::dependency::DependsOn;

impl Store {
    pub fn tlv_table(&self) -> &Arc<TlvTable> {
        &self.tlv_table
    }

    /// Whether every field in `used`, which has bit N for `tun_metadataN`, is mapped.
    pub(super) fn check_options(&self, used: u64) -> Result<(), Error> {
        if used == 0 || self.tlv_table.mappings().fold(used, |left, mapping| left & !(1 << mapping.index)) == 0 {
            Ok(())
        } else {
            Err(Error::NXFMFC_INVALID_TLV_FIELD)
        }
    }

    fn option_in_use(&self, index: u16) -> bool {
        self.add_effort(self.tables.groups.len());
        self.indexes.option_users.get(&index.into()).is_some_and(|users| *users > 0)
            || self.tables.groups.values().any(|group| group.options_used() >> index & 1 != 0)
    }

    pub fn tlv_table_mod(&mut self, request: &TlvTableMod) -> Result<(), Error> {
        let mut table = TlvTable::clone(&self.tlv_table);
        match request.command {
            TlvCommand::Add => table.add(&request.mappings)?,
            TlvCommand::Delete => request.mappings.iter().for_each(|mapping| table.remove(mapping.index)),
            TlvCommand::Clear => table.clear(),
        }
        let mut dropped = self.tlv_table.mappings().filter(|old| table.mappings().all(|new| new.index != old.index));
        if dropped.any(|mapping| self.option_in_use(mapping.index)) {
            return Err(Error::NXTTMFC_INVALID_TLV_DEL);
        }
        drop(dropped);
        self.tlv_table = Arc::new(table);
        self.touch(DependsOn::Bridge(self.bridge));
        Ok(())
    }
}

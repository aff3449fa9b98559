//! A bridge's layer 2 state for a successor. Each export has all of it.

use std::sync::atomic::Ordering::Relaxed;

use bridging::mac_table::{Entry, Station};
use bridging::spanning::SpanningTree;
use carry::{Reader, Writer};
use hashbrown::HashMap;
use openflow::PortNo;

use super::Bridge;
use crate::l2::PortKey;

impl Bridge {
    pub(crate) fn export(&self, out: &mut Writer) {
        out.put(&self.next_key).put(&self.tree).list(&self.ports, |out, (key, port)| {
            out.put(&port.config.name).put(key).section(|out| port.export(out));
        });
        let stations = self.fdb.stations.lock();
        out.put(&stations.counters).put(&stations.entries());
        drop(stations);
        out.list(self.fdb.groups.lock().entries(), |out, entry| _ = out.put(&entry));
    }

    /// No packet may have been forwarded. The next run fits the protocols to the configuration and publishes them.
    pub(crate) fn import(&mut self, input: &mut Reader<'_>) -> carry::Result<()> {
        let (next_key, tree): (u64, Option<SpanningTree<PortNo>>) = input.get()?;
        self.next_key = self.next_key.max(next_key);
        if tree.as_ref().map(SpanningTree::version) == self.tree.as_ref().map(SpanningTree::version) {
            self.tree = tree;
        }
        self.pending.settings = true;
        let mut keys = HashMap::new();
        input.list(|input| {
            let ((name, theirs), mut state): ((String, PortKey), _) = (input.get()?, input.section()?);
            let Some(&key) = self.keys.get(&name) else { return Ok(()) };
            let Some(port) = self.ports.get_mut(&key) else { return Ok(()) };
            keys.insert(theirs, key);
            // One that waits for DPDK keeps all that it gets until its devices come.
            self.pending.configure.extend((!port.members.is_empty()).then_some(key));
            port.import(&mut state)
        })?;
        let (counters, stations): (_, Vec<(Station, Entry<PortKey>)>) = input.get()?;
        let groups: Vec<(_, _, PortKey)> = input.get()?;
        let mut table = self.fdb.stations.lock();
        table.counters = counters;
        table.replace(stations.into_iter().filter_map(|(station, mut entry)| {
            entry.port = *keys.get(&entry.port)?;
            Some((station, entry))
        }));
        drop(table);
        let groups =
            groups.into_iter().filter_map(|(heard, audience, port)| Some((heard, audience, *keys.get(&port)?)));
        self.fdb.groups.lock().replace(groups);
        Ok(())
    }

    pub(crate) fn export_counters(&self, out: &mut Writer) {
        out.list(self.mirror_counters(), |out, counters| _ = out.put(&counters));
        out.list(self.local_groups(), |out, (set, group)| _ = out.put(set).put(&group.packets).put(&group.bytes));
    }

    pub(crate) fn import_counters(&mut self, input: &mut Reader<'_>) -> carry::Result<()> {
        for (id, packets, bytes) in input.get::<Vec<(u128, u64, u64)>>()? {
            for mirror in self.settings.mirrors.iter().filter(|mirror| mirror.config.id == id) {
                mirror.counters.packets.fetch_add(packets, Relaxed);
                mirror.counters.bytes.fetch_add(bytes, Relaxed);
            }
        }
        for (set, packets, bytes) in input.get_or_default::<Vec<_>>()? {
            self.exporters.count_local_samples(set, packets, bytes);
        }
        Ok(())
    }
}

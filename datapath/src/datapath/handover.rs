//! Passing the ports from one daemon to the next, so that exactly one of them reads each frame.

use carry::{Reader, Writer};
use hashbrown::HashMap;

use super::{Datapath, report};
use crate::{PortCounters, PortId, Traffic};

impl Datapath {
    /// Stops receiving, on ports that are added later too. Frames wait in the kernel.
    pub fn hold(&self) {
        let pool = &mut self.control.lock().pool;
        pool.held = Some(pool.take(|_| true));
    }

    pub fn release(&self) {
        let pool = &mut self.control.lock().pool;
        let queues = pool.held.take().unwrap_or_default();
        report(pool.place(queues));
    }

    /// While it is muted, [`execute`](Self::execute) does nothing.
    pub fn set_muted(&self, muted: bool) {
        self.control.lock().is_muted = muted;
    }

    fn port_name(&self, id: PortId) -> String {
        self.common.port(id).map(|port| port.name.clone()).unwrap_or_default()
    }

    /// Where each held queue has stopped.
    pub fn export_queues(&self, out: &mut Writer) {
        out.list(self.control.lock().pool.held.iter().flatten(), |out, queue| {
            out.put(&self.port_name(queue.port)).put(&queue.number).section(|out| queue.driver.export(out));
        });
    }

    pub fn import_queues(&self, input: &mut Reader<'_>) -> carry::Result<()> {
        let mut control = self.control.lock();
        let held = control.pool.held.iter_mut().flatten();
        let mut queues: HashMap<_, _> = held.map(|queue| ((self.port_name(queue.port), queue.number), queue)).collect();
        input.list(|input| {
            let (name, mut state) = (input.get::<(String, usize)>()?, input.section()?);
            queues.get_mut(&name).map_or(Ok(()), |queue| queue.driver.import(&mut state))
        })
    }

    pub fn export_counters(&self, out: &mut Writer) {
        let all = self.all_port_counters().into_iter();
        out.list(all.filter_map(|(id, counters)| Some((self.common.port(id)?, counters))), |out, (port, counters)| {
            out.put(&port.name).put(&counters).put(&[port.rx_queues.totals(), port.tx_queues.totals()]);
        });
    }

    /// Adds what a predecessor had counted to the ports of the same names.
    pub fn import_counters(&self, input: &mut Reader<'_>) -> carry::Result<()> {
        let mut ids: HashMap<String, PortId> = self.ports().into_iter().map(|port| (port.name, port.id)).collect();
        input.list(|input| {
            let (name, counters, queues): (String, PortCounters, [Vec<Traffic>; 2]) = input.get()?;
            let Some((id, port)) = ids.remove(&name).and_then(|id| Some((id, self.common.port(id)?))) else {
                return Ok(());
            };
            let past = &mut self.control.lock().pool.past_counters;
            past.resize(past.len().max(id.index() + 1), PortCounters::default());
            past[id.index()] += counters;
            for (ours, theirs) in [&port.rx_queues, &port.tx_queues].into_iter().zip(queues) {
                for (number, traffic) in theirs.into_iter().enumerate() {
                    ours.take(number).add(traffic.packets, traffic.bytes);
                }
            }
            Ok(())
        })
    }
}

//! Actions that change flows: `learn` and `fin_timeout`.
//!
//! Both act when a megaflow is made, and not for each of its packets. The megaflow depends on the
//! flow that it changed, so that the next packet acts again if anything else changes that flow.

use openflow::action::Learn;
use openflow::{Flow, Prerequisite};
use packet::protocol::tcp_flag;
use packet::{FlowKey, KeyField};

use super::run::{Run, note};
use super::statistics::Entry;
use crate::dependency::DependsOn;

/// What changing and publishing a table is worth, in steps of translation.
const LEARN_STEPS: usize = 16;

impl Run<'_> {
    #[inline(never)]
    pub fn learn(&mut self, learn: &Learn) {
        self.spend_steps(LEARN_STEPS + learn.specs.len());
        let bridge = self.in_bridge.bridge;
        let mut consulted = Flow::ZERO;
        let request = learn.flow_mod(self.packet.flow(), &mut consulted, &bridge.tlv_table);
        (0..FlowKey::WORDS).for_each(|word| self.packet.consult_word(word, consulted.word(word)));
        if !self.has_side_effects() {
            return note!(self, Warning, "suppressing side effects, so learn action ignored");
        }
        if self.trace.is_some() {
            let matching = self.styled(|out, style| request.matching.print(out, style, None));
            let actions = self.styled(|out, style| openflow::action::print_actions(&request.actions, out, style));
            note!(self, Detail, "table={} {matching} priority={} actions={actions}", learn.table, learn.priority);
        }
        self.depend(DependsOn::LearnedFlows(bridge.id, learn.table));
        self.depend(DependsOn::learned_flow(bridge.id, learn.table, &request.matching, learn.priority.into()));
        let learned = self.translator.shared.learn(bridge.id, request, learn.limit, self.now);
        if let Some(result) = learn.result {
            self.store(result, &[learned.is_some().into()]);
        }
        match learned {
            Some(rule) => self.stats.add(Entry::Learned(rule)),
            None => {
                note!(self, Warning, "the learned flow is beyond the limit");
                self.depend(DependsOn::Vacancy(bridge.id, learn.table));
            }
        }
    }

    pub fn fin_timeout(&mut self, idle_timeout: u16, hard_timeout: u16) {
        let Some(rule) = self.scope.rule else { return };
        let shortens = |new: u16, old: u16| new != 0 && (old == 0 || new < old);
        if (shortens(idle_timeout, rule.idle_timeout) || shortens(hard_timeout, rule.hard_timeout))
            && self.holds(Prerequisite::Tcp)
            && self.packet.read_bits(KeyField::TcpFlags, (tcp_flag::FIN | tcp_flag::RST).into()) != 0
            && self.has_side_effects()
        {
            self.translator.shared.fin_timeout(self.in_bridge.bridge.id, rule, idle_timeout, hard_timeout);
        }
    }
}

//! What the switch does when no controller is in charge, and the flushes that go with a change of who is.

use std::sync::Arc;
use std::time::{Duration, Instant};

use openflow::{Action, Actions, Match, PortNo};
use problems::{Problems, problem};

use super::Bridge;
use crate::config::{ControlMode, ControllerConfig, FailMode};
use crate::session::Session;
use crate::tables::Rule;

/// Above every other flow, in-band control's included. Scripts know Open vSwitch's number.
const FAIL_OPEN_PRIORITY: u32 = 0x00f0_f0f0;

/// A standalone bridge acts as a learning switch while no controller answers.
pub(super) struct FailOpen {
    /// When a primary controller was last known to be in charge.
    last_contact: Instant,
    /// Since when silence does not count, because the controllers have not been called yet.
    held_since: Option<Instant>,
    /// The hidden flow that does the switching meanwhile.
    rule: Option<Arc<Rule>>,
    problems: Problems,
}

impl FailOpen {
    pub fn new(now: Instant) -> Self {
        Self { last_contact: now, held_since: None, rule: None, problems: Problems::default() }
    }

    pub fn is_active(&self) -> bool {
        self.rule.is_some()
    }
}

fn normal() -> Actions {
    Box::new([Action::output(PortNo::NORMAL)])
}

fn in_charge(session: &&Session) -> bool {
    session.config.primary && session.admitted && session.is_established()
}

impl Bridge {
    /// A standalone bridge without controllers starts with a flow that makes it a learning switch.
    pub(super) fn add_standalone_flow(&mut self, now: Instant) {
        if ControlMode::of(&self.config) == ControlMode::Standalone {
            self.store.lock().add_own(Match::default(), 0, normal(), now.into());
        }
    }

    fn flush(&mut self, reason: &str) {
        let usage = self.usage();
        let (flows, groups, meters) = (usage.flows, usage.groups, usage.meters);
        log::info!("{}: flushing {flows} flows, {groups} groups and {meters} meters, because {reason}", self.name);
        self.store.lock().flush();
    }

    /// Starts afresh if the new configuration puts somebody else in charge of the tables.
    pub(super) fn change_control_mode(&mut self, old: ControlMode, now: Instant) {
        let reason = match (old, ControlMode::of(&self.config)) {
            (old, new) if old == new => return,
            (ControlMode::Controller, _) => "the last primary controller was removed",
            (_, ControlMode::Controller) => "the first primary controller was added",
            (_, ControlMode::Secure) => "the fail mode changed to secure",
            (_, ControlMode::Standalone) => "the fail mode changed to standalone",
        };
        self.flush(reason);
        self.add_standalone_flow(now);
        self.fail_open.last_contact = now;
        self.announce_unsaved();
    }

    /// How long the primary controllers may be silent: three of their longest probe interval.
    fn fail_open_timeout(&self) -> Option<Duration> {
        let primaries = self.config.controllers.iter().filter(|controller| controller.primary);
        let intervals =
            primaries.filter_map(|each| each.inactivity_probe.or(ControllerConfig::default().inactivity_probe));
        intervals.max().filter(|_| self.config.fail_mode == FailMode::Standalone)?.checked_mul(3)
    }

    pub(super) fn fail_open_deadline(&self) -> Option<Instant> {
        let needed = !self.fail_open.is_active() && !self.sessions.iter().any(|session| in_charge(&session));
        let timeout = self.fail_open_timeout().filter(|_| needed && self.fail_open.held_since.is_none());
        self.fail_open.last_contact.checked_add(timeout?)
    }

    pub fn hold_fail_open_timer(&mut self, is_held: bool, now: Instant) {
        if let Some(since) = std::mem::replace(&mut self.fail_open.held_since, is_held.then_some(now)) {
            self.fail_open.last_contact = now.min(self.fail_open.last_contact + now.saturating_duration_since(since));
        }
    }

    /// Counts silence from a session's last message, or from now if it was not being probed.
    pub(super) fn note_contact(&mut self, index: usize, now: Instant) {
        let session = &self.sessions[index];
        if session.config.primary && session.admitted {
            let contact = if session.config.inactivity_probe.is_some() { session.last_activity } else { now };
            self.fail_open.last_contact = self.fail_open.last_contact.max(contact);
        }
    }

    /// Stops failing open if a controller is back, or the configuration no longer calls for it.
    pub(super) fn end_fail_open(&mut self) {
        if self.fail_open.is_active()
            && (self.fail_open_timeout().is_none() || self.sessions.iter().any(|session| in_charge(&session)))
            && let Some(rule) = self.fail_open.rule.take()
        {
            log::warn!("{}: no longer failing open", self.name);
            self.fail_open.problems.clear();
            self.store.lock().remove_own(&rule);
        }
    }

    pub(super) fn run_fail_mode(&mut self, restoring: bool, now: Instant) {
        for index in 0..self.sessions.len() {
            self.note_contact(index, now);
        }
        if !restoring && self.fail_open_deadline().is_some_and(|deadline| deadline <= now) {
            let seconds = now.duration_since(self.fail_open.last_contact).as_secs();
            self.report_fail_open(&format!("no controller for {seconds} seconds"));
            self.flush("no controller answers and the fail mode is standalone");
            self.add_fail_open_rule(now);
        }
    }

    fn report_fail_open(&mut self, reason: &str) {
        let problem = problem!("fail-open", "{}: {reason}, failing open", self.name);
        let remedy = "it is a learning switch until a controller answers; fail mode secure would keep its flows";
        self.fail_open.problems.set([problem.remedy(remedy)]);
    }

    fn add_fail_open_rule(&mut self, now: Instant) {
        self.fail_open.rule =
            Some(self.store.lock().add_own(Match::default(), FAIL_OPEN_PRIORITY, normal(), now.into()));
    }

    /// Fails open exactly if a predecessor does, and flushes nothing.
    pub(super) fn follow_fail_open(&mut self, active: bool, now: Instant) {
        if active && !self.fail_open.is_active() {
            self.report_fail_open("the last daemon had no controller");
            self.add_fail_open_rule(now);
        } else if let Some(rule) = self.fail_open.rule.take_if(|_| !active) {
            self.fail_open.problems.clear();
            self.store.lock().remove_own(&rule);
        }
    }

    /// Gives the controllers their full time to answer, counting from now.
    pub fn restart_fail_open_timer(&mut self, now: Instant) {
        self.fail_open.last_contact = now;
    }
}

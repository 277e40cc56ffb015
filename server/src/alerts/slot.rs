//! One rule on one node: what its tasks share.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::memory::Memory;
use super::rule::Rule;

#[derive(Debug)]
pub(super) struct Slot {
    pub state: Mutex<State>,
    pub has_notice: Notify,
}

#[derive(Debug)]
pub(super) enum Duty {
    /// It copies the memory of whichever node evaluates.
    Standby,
    /// It has told the others that it will evaluate, and starts unless one of them has too.
    Claiming,
    /// The evaluator ends at `stop`, and then sets `Standby`.
    Evaluating { stop: CancellationToken },
    /// The rule has left the config.
    Retired,
}

#[derive(Debug)]
pub(super) struct State {
    pub rule: Arc<Rule>,
    pub duty: Duty,
    pub memory: Memory,
    pub findings: Findings,
}

/// What the evaluator has to tell, for as long as it runs.
#[derive(Debug, Default)]
pub(super) struct Findings {
    /// None until the stored window is counted.
    pub matches: Option<u64>,
    pub count_problem: Option<String>,
    pub delivery_problem: Option<String>,
}

impl Slot {
    pub(super) fn new(rule: Arc<Rule>) -> Self {
        let (memory, findings) = Default::default();
        let state = Mutex::new(State { rule, duty: Duty::Standby, memory, findings });
        Self { state, has_notice: Notify::new() }
    }
}

impl State {
    pub(super) fn change_rule(&mut self, rule: Arc<Rule>) {
        if self.rule.settings != rule.settings {
            self.rule = rule;
            self.stop_evaluating();
        }
    }

    pub(super) fn retire(&mut self) {
        self.stop_evaluating();
        self.duty = Duty::Retired;
    }

    pub(super) fn stop_evaluating(&self) {
        if let Duty::Evaluating { stop } = &self.duty {
            stop.cancel();
        }
    }
}

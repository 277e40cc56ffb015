//! The state of one rule on one node, which the rule's tasks share.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::memory::RuleHistory;
use super::rule::Rule;

#[derive(Debug)]
pub(super) struct Slot {
    pub state: Mutex<RuleState>,
    pub has_notice: Notify,
}

#[derive(Debug)]
pub(super) enum Duty {
    /// This node only copies the memory of the node that evaluates the rule.
    Standby,
    /// This node reports that it will evaluate the rule. It starts at the next poll, unless another
    /// node is on duty or ranks first by then.
    Volunteering,
    /// The evaluator ends at `stop`, and then sets `Standby`.
    Evaluating { stop: CancellationToken },
    /// The rule has been removed from the config.
    Retired,
}

#[derive(Debug)]
pub(super) struct RuleState {
    pub rule: Arc<Rule>,
    pub duty: Duty,
    pub memory: RuleHistory,
    pub findings: RuleFindings,
}

/// What the running evaluator reports for the status. This is reset when the evaluator ends.
#[derive(Debug, Default)]
pub(super) struct RuleFindings {
    /// `None` until the stored window has been counted.
    pub matches: Option<u64>,
    pub count_problem: Option<String>,
    pub delivery_problem: Option<String>,
}

impl Slot {
    pub(super) fn new(rule: Arc<Rule>) -> Self {
        let (memory, findings) = Default::default();
        let state = Mutex::new(RuleState { rule, duty: Duty::Standby, memory, findings });
        Self { state, has_notice: Notify::new() }
    }
}

impl RuleState {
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

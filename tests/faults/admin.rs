//! The commands with which an operator looks after the cluster.

use oklog_common::id::NodeId;
use oklog_common::status::ClusterStatus;
use rustix::process::Signal;

use super::history::{Cause, Event, Moment};
use super::layout::{Host, SWITCH, addresses};
use super::lines::Lines;
use super::node::{FORGET_REPLACED_AFTER, Node};
use super::system::{System, Waited};
use crate::support::Finished;

const POSSIBLE_LOSS: &str = "possible loss";

/// A node that was stopped for good, with the lines that its ingester held.
pub(super) struct DeadNode {
    pub id: NodeId,
    pub backlog: Lines,
}

impl System<'_> {
    /// Runs an `oklog` command at the first running node that answers, and notes how it ended.
    pub(super) fn administer(&self, command: &str) -> Finished {
        let running = addresses(&Vec::from_iter(self.running().map(|node| node.host)));
        let finished =
            self.world.run(SWITCH, &format!("timeout 50 oklog {command} --store {running}"));
        self.step(format!("oklog {command}: {:?}: {}", finished.status, finished.stderr.trim()));
        finished
    }

    pub(super) fn step(&self, what: String) {
        self.world.history.record(Event::Step(what));
    }

    /// Returns the cluster's status as this host sees it. The latest answer is kept in
    /// `status.json`.
    pub(super) fn status(&self, host: Host) -> Option<ClusterStatus> {
        let status = self.world.run(SWITCH, &format!("oklog status -o json --store {}", host.ip()));
        std::fs::write(self.world.path("status.json"), &status.stdout).unwrap();
        serde_json::from_slice(&status.stdout).ok()
    }

    /// Returns whether the status of some running node contains `words`.
    pub(super) fn reports(&self, words: &str) -> bool {
        self.running().any(|node| {
            let line = format!("oklog status --store {}", node.host.ip());
            self.world.run(SWITCH, &line).text().contains(words)
        })
    }

    pub(super) fn id_of(&self, node: &Node<'_>) -> Waited<NodeId> {
        self.wait_for("a node tells its ID", || {
            let mut nodes = self.status(node.host)?.nodes.into_iter();
            Some(nodes.find(|told| told.api == node.host.api() && told.state == "up")?.id)
        })
    }

    /// Notes that a new node is about to start, or started at `since`, at the dead one's address.
    pub(super) fn note_replacement(&self, dead: &DeadNode, since: Moment) {
        let (lines, from) = (dead.backlog.clone(), since.after(FORGET_REPLACED_AFTER));
        self.world.history.record(Event::Lost { cause: Cause::Replaced, lines, from });
    }

    /// Waits until the cluster forgets a replaced node by itself, and reports the possible loss.
    pub(super) fn wait_for_possible_loss(&self) -> Waited {
        self.wait_until("status reports a possible loss", || self.reports(POSSIBLE_LOSS))
    }

    /// Leaves the cluster to heal, and forgets the replaced node only if the cluster asks for that.
    pub(super) fn accept_any_loss(&self, dead: &DeadNode) -> Waited {
        let is_asked = self.wait_for("the cluster is whole, or reports a possible loss", || {
            if self.is_whole() { Some(false) } else { self.reports(POSSIBLE_LOSS).then_some(true) }
        })?;
        if is_asked { self.forget(dead) } else { Ok(()) }
    }

    /// Accepts the possible loss that the cluster reports for each ingest folder that has lost its
    /// latest synced batches. This excuses only the lines of the damaged file.
    pub(super) fn accept_damaged_backlogs(&self) {
        self.damaged_ingesters.lock().unwrap().retain(|id| {
            let is_asked = self.reports(&format!("accept that with `oklog forget {id}`"));
            !(is_asked && self.administer(&format!("forget {id}")).status == Some(0))
        });
    }

    /// Runs `oklog forget` until it succeeds. It is refused until gossip has found the node down.
    pub(super) fn forget(&self, dead: &DeadNode) -> Waited {
        self.world.history.record_loss(Cause::Forgotten, dead.backlog.clone());
        self.wait_until("the node is forgotten", || {
            self.administer(&format!("forget {}", dead.id)).status == Some(0)
        })
    }

    /// Drains a store. Returns true if `oklog drain` says that the other stores hold all its
    /// records.
    pub(super) fn drain(&self, node: &Node<'_>) -> bool {
        self.administer(&format!("drain {}", node.host.api())).status == Some(0)
    }

    /// Removes a node as the manual describes, and then wipes it. This must lose no line.
    pub(super) fn retire(&self, node: &Node<'_>) -> Waited {
        let id = self.id_of(node)?;
        self.wait_until("the node has handed over all that it holds", || {
            node.start();
            if node.setup().role.stores() && !self.drain(node) {
                return false;
            }
            node.stop(Signal::TERM);
            // The harness gives an ingester only two seconds to hand over its backlog.
            node.backlog_lines().iter().next().is_none()
        })?;
        node.wipe();
        self.forget(&DeadNode { id, backlog: Lines::default() })
    }
}

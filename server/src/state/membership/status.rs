//! The roster in words, for `oklog status`.

use std::collections::BTreeSet;
use std::time::Duration;

use oklog_common::status::{ClusterStatus, NodeStatus};
use oklog_common::time_text::format_duration;

use super::roster::{Member, Roster};
use crate::base::problem::problem_texts;

/// A backlog older than this is reported as a problem.
const LATE_SECONDS: u64 = 60;

impl Roster {
    /// Returns a message for each problem in the cluster.
    pub(crate) fn problems(&self) -> Vec<String> {
        let mut problems = Vec::from_iter(self.stall());
        let copies = self.copies();
        for member in self.members.iter().filter(|member| !self.is_retired(member)) {
            let name = member.name();
            if let Some(down_for) = member.down_for {
                let since = format_duration(Duration::from_secs(down_for.as_secs()));
                let remedy = match (member.is_replaced(), self.may_be_sole_holder(member)) {
                    (true, true) => {
                        "another node has its address, so start it elsewhere, or `oklog forget` it if its folders are gone"
                    }
                    (true, false) => "its copies are being made anew",
                    (false, _) => "start it, or `oklog forget` it",
                };
                problems.push(format!("{name} has been missing for {since}; {remedy}"));
                continue;
            }
            if let Some(ingest) = member.facts.ingest {
                problems.extend(ingest.is_unwritable.then(|| {
                    format!("{name} cannot write, and holds its senders back; free its disk")
                }));
                let age = format_duration(Duration::from_secs(ingest.backlog_seconds));
                problems.extend(
                    (ingest.backlog_seconds > LATE_SECONDS)
                        .then(|| format!("{name} has records that no store has taken for {age}")),
                );
            }
            match member.store() {
                Some(store) if store.short_segments > 0 => {
                    problems.push(format!("{name} has {} segments that are damaged or short of copies; run `oklog repair`", store.short_segments));
                }
                Some(store) if usize::from(store.coverage.fewest_copies) < copies => {
                    problems.push(format!("{name} has segments with fewer than {copies} copies, which repair is making"));
                }
                _ => {}
            }
        }
        problems.extend(self.losses.iter().map(|(node, loss)| {
            format!(
                "possible loss: {} ({node}) was replaced and has not returned, so answers lack any records that only it held; start it elsewhere, or accept that with `oklog forget {node}`",
                loss.api
            )
        }));
        if self.members.iter().all(|member| member.is_alive() || self.is_retired(member)) {
            problems.extend(problem_texts(&self.absence(&BTreeSet::new()).problems));
        }
        problems
    }

    /// Returns messages on what an operator should know although nothing is wrong.
    fn notices(&self) -> Vec<String> {
        let renamed = |member: &Member| {
            let former_id = member.facts.lineage?.former_id?;
            Some(format!(
                "{} took a new identity, because its folders were a clone or a restored snapshot of {former_id}",
                member.name()
            ))
        };
        self.members.iter().filter(|member| member.is_alive()).filter_map(renamed).collect()
    }

    /// Whether `member` is down and nothing depends on it.
    fn is_retired(&self, member: &Member) -> bool {
        !member.is_alive()
            && !member.is_ingester()
            && (member.store().is_none() || self.is_written_off(member))
    }

    fn state_of(&self, member: &Member) -> &'static str {
        let store = member.facts.store.as_ref();
        match () {
            () if member.is_replaced() => "replaced",
            () if self.is_retired(member) => "left",
            () if !member.is_alive() => "down",
            () if store.is_some_and(|store| store.is_drained) => "drained",
            () if store.is_some_and(|store| store.is_draining) => "draining",
            () if member.facts.ingest.is_some_and(|ingest| ingest.is_shedding) => "shedding",
            () => "up",
        }
    }

    pub(crate) fn status(&self) -> ClusterStatus {
        let mut status = ClusterStatus::default();
        status.copies = self.copies() as u32;
        status.problems = self.problems();
        status.notices = self.notices();
        for member in &self.members {
            let (ingest, store) = (member.facts.ingest, member.facts.store.as_ref());
            let mut node = NodeStatus::default();
            node.id = member.node();
            node.api = member.facts.api.to_string();
            node.role = member.role();
            node.state = self.state_of(member).to_owned();
            let ingest = ingest.unwrap_or_default();
            node.ingest_bytes_per_second =
                if member.is_alive() { ingest.bytes_per_second } else { 0 };
            node.ingested_bytes = ingest.ingested_bytes;
            node.backlog_bytes = ingest.backlog_bytes;
            node.stored_bytes = store.map_or(0, |store| store.stored_bytes);
            node.oldest_arrival = store.and_then(|store| store.oldest_arrival);
            node.is_under_replicated = member.is_alive()
                && member.store().is_some_and(|store| {
                    let uncovered = self.stores().filter(|other| {
                        !other.is_alive() && !store.coverage.without.contains(&other.node())
                    });
                    store.short_segments > 0
                        || usize::from(store.coverage.fewest_copies)
                            .saturating_sub(uncovered.count())
                            < self.copies()
                });
            status.nodes.push(node);
        }
        status.nodes.sort_by(|a, b| a.api.cmp(&b.api));
        let present =
            self.members.iter().filter(|member| !member.is_replaced() && !self.is_retired(member));
        let counted: Vec<_> = present.filter_map(|member| member.facts.ingest).collect();
        let backlog: u64 = counted.iter().map(|ingest| ingest.backlog_bytes).sum();
        let ingested: u64 = counted.iter().map(|ingest| ingest.ingested_bytes).sum();
        status.backlog_bytes = backlog;
        status.consumed_ratio = 1.0 - backlog as f64 / ingested.max(backlog).max(1) as f64;
        status
    }
}

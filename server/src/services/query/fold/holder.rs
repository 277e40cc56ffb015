//! A node's part in a fold that another node runs.

use std::collections::HashMap;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use oklog_query::Aggregate;
use parking_lot::Mutex;

use super::messages::{Assignment, FoldItem, FoldSpec, LeaseId, Listing, WireFold};
use super::{Reporter, run};
use crate::engine::scan::{Criteria, Folding, MAX_PROBLEMS, Share};
use crate::services::query::Search;
use crate::services::query::counts::MatchCounts;
use crate::services::query::writer::BodyWriter;

/// How long a snapshot waits for its assignment. The lease ends sooner if the asking node hangs up.
const LEASE: Duration = Duration::from_secs(600);
const CANCEL_POLL: Duration = Duration::from_millis(20);
const STATE_PART_BYTES: usize = 256 << 10;

/// The pinned snapshots that wait for their assignments.
#[derive(Debug, Default)]
pub(crate) struct Leases(Mutex<HashMap<LeaseId, mpsc::Sender<Assignment>>>);

impl Leases {
    /// Hands an assignment to its snapshot. Returns false if the lease has ended.
    pub(crate) fn assign(&self, assignment: Assignment) -> bool {
        let sender = self.0.lock().remove(&assignment.lease);
        sender.is_some_and(|sender| sender.send(assignment).is_ok())
    }
}

impl Search {
    /// Lists this snapshot's segments, waits to be given shares of them, and sends their state.
    pub(in crate::services::query) fn hold(
        &self,
        criteria: &Arc<Criteria>,
        leases: &Leases,
        body: &mut BodyWriter,
    ) {
        let mut send = |item: FoldItem| {
            item.encode(&mut body.buffer);
            body.flush();
        };
        for problem in self.snapshot.problems().take(MAX_PROBLEMS) {
            send(FoldItem::Problem(problem.to_string()));
        }
        let assignment = self.offer(criteria, leases, &mut send);
        let end = assignment.and_then(|Assignment { spec, shares, .. }| match spec {
            FoldSpec::Counts(histogram) => {
                self.send_state(criteria, MatchCounts::new(histogram), shares, &mut send)
            }
            FoldSpec::Aggregate(spec) => {
                self.send_state(criteria, Aggregate::new(spec), shares, &mut send)
            }
        });
        send(end.unwrap_or(FoldItem::Abandoned));
    }

    fn offer(
        &self,
        criteria: &Criteria,
        leases: &Leases,
        send: &mut dyn FnMut(FoldItem),
    ) -> Option<Assignment> {
        let segments = self.scan.list_segments(&self.snapshot, criteria)?;
        let (lease, (sender, receiver)) = (LeaseId::random(), mpsc::channel());
        let (is_needed, started) = (!segments.is_empty(), Instant::now());
        leases.0.lock().insert(lease, sender);
        send(FoldItem::Listing(Listing { segments, lease }));
        let mut assignment = None;
        while is_needed && assignment.is_none() && !self.is_cancelled() && started.elapsed() < LEASE
        {
            assignment = receiver.recv_timeout(CANCEL_POLL).ok();
        }
        leases.0.lock().remove(&lease);
        assignment
    }

    /// Folds the shares, and sends their state. Returns the item that ends the answer.
    fn send_state<F: WireFold>(
        &self,
        criteria: &Arc<Criteria>,
        empty: F,
        shares: Vec<Option<Share>>,
        send: &mut dyn FnMut(FoldItem),
    ) -> Option<FoldItem> {
        let mut folding = Folding::new(&self.scan, criteria, empty);
        folding.add(&self.snapshot, shares);
        run(
            &mut folding,
            &mut Reporter::new(&mut |so_far| send(FoldItem::Progress(so_far.share))),
        )?;
        let (report, mut bytes) = (folding.report.clone(), Vec::new());
        folding.finish().encode(criteria, &mut bytes);
        let work = self.conclude(criteria, report, 0).summary.work;
        (!self.is_cancelled()).then_some(())?;
        bytes
            .chunks(STATE_PART_BYTES)
            .for_each(|part| send(FoldItem::StatePart(part.to_vec().into())));
        Some(FoldItem::End(work))
    }
}

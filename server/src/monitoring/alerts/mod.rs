//! Alerts: rules that watch arriving records, and notify a webhook.
//!
//! Every node with a rule keeps a [`Slot`] for it, and one of them evaluates it (`duty`).
//! That node counts the cluster's matches (`feed`, `tally`), or folds them by group (`groups`),
//! decides what to announce (`evaluate`), and posts it (`deliver`, `payload`).
//!
//! Counts are never handed over: a node that takes over a rule recounts its window from the stored
//! records. All other state is in the rule's [`RuleHistory`](memory::RuleMemory), which the other
//! nodes copy and every node saves to disk. A copy may be slightly out of date, so a crash may
//! repeat a notification. `docs/alerts.md` lists the other effects of each failure.

mod announcer;
mod deliver;
mod duty;
mod evaluate;
mod feed;
mod groups;
mod memory;
mod notice;
mod payload;
mod report;
mod rule;
mod saved;
mod slot;
mod tally;
mod trial;
mod webhook;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use oklog_common::alert::AlertName;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::duty::keep_deciding;
pub(crate) use self::report::AskAlerts;
use self::report::RuleReport;
pub(crate) use self::rule::Rules;
use self::saved::SavedMemories;
use self::slot::Slot;
pub use self::trial::{AlertEpisode, AlertTrial};
use crate::base::environment::Environment;
use crate::engine::rpc::Peers;
use crate::flow::follow::FollowService;
use crate::services::query::QueryService;
use crate::state::membership::Cluster;

/// How long a stopping node waits for the webhooks' answers. Notices that are unanswered by then
/// are sent again later.
const STOP_TIMEOUT: Duration = Duration::from_secs(2);
/// The most rules that search their stored window at one time.
const MAX_RECOUNTS: usize = 4;

/// This node's rules.
#[derive(Debug)]
pub(crate) struct Alerts {
    environment: Environment,
    cluster: Arc<Cluster>,
    peers: Arc<Peers>,
    query: Arc<QueryService>,
    follow: Arc<FollowService>,
    slots: Mutex<BTreeMap<AlertName, Arc<Slot>>>,
    /// Wakes the task that assigns duties, so that it polls the peers at once.
    needs_poll: Notify,
    /// Wakes the task that saves the rules' memories.
    needs_saving: Notify,
    recount_permits: Semaphore,
}

impl Alerts {
    pub(crate) fn new(
        rules: Rules,
        environment: Environment,
        cluster: Arc<Cluster>,
        peers: Arc<Peers>,
        query: Arc<QueryService>,
        follow: Arc<FollowService>,
    ) -> Self {
        let (slots, needs_poll, needs_saving) = Default::default();
        let recount_permits = Semaphore::new(MAX_RECOUNTS);
        let alerts = Self {
            environment,
            cluster,
            peers,
            query,
            follow,
            slots,
            needs_poll,
            needs_saving,
            recount_permits,
        };
        alerts.replace(rules);
        alerts
    }

    /// Evaluates the rules that fall to this node, until `stop`. The rules' memories are saved in
    /// `folder`.
    pub(crate) async fn run(self: Arc<Self>, folder: PathBuf, stop: CancellationToken) {
        let mut saved = SavedMemories::load(Arc::clone(&self), &folder).await;
        let evaluators = TaskTracker::new();
        tokio::join!(
            stop.run_until_cancelled(keep_deciding(&self, &evaluators, &stop)),
            saved.keep_current(&stop)
        );
        evaluators.close();
        let _ = timeout(STOP_TIMEOUT, evaluators.wait()).await;
        saved.save_all().await;
    }

    /// Replaces this node's rules. A rule that has not changed keeps running undisturbed.
    pub(crate) fn replace(&self, Rules(rules): Rules) {
        let mut slots = self.slots.lock();
        let mut removed = std::mem::take(&mut *slots);
        for rule in rules {
            let name = rule.settings.name.clone();
            let slot = match removed.remove(&name) {
                Some(slot) => {
                    slot.state.lock().change_rule(rule);
                    slot
                }
                None => Arc::new(Slot::new(rule)),
            };
            slots.insert(name, slot);
        }
        removed.values().for_each(|slot| slot.state.lock().retire());
        self.needs_poll.notify_one();
    }

    fn slots(&self) -> Vec<Arc<Slot>> {
        self.slots.lock().values().cloned().collect()
    }

    /// Returns a report on each rule, for the other nodes and for the status.
    pub(crate) fn reports(&self) -> Vec<RuleReport> {
        self.slots()
            .iter()
            .map(|slot| RuleReport::new(self.cluster.id(), &slot.state.lock()))
            .collect()
    }
}

//! Alerts: rules that watch arriving records, and tell a webhook.
//!
//! Every node with a rule keeps a [`Slot`] for it, and one of them evaluates it (`duty`).
//! That node counts the cluster's matches (`feed`, `tally`), decides what to announce
//! (`evaluate`), and posts it (`deliver`, `payload`).
//!
//! Counts are never handed over: whoever takes a rule up counts its window anew from the
//! stored records. All else is the rule's [`Memory`](memory::Memory), which the other nodes
//! copy and each saves to disk. A copy may be a moment old, so a crash may repeat a
//! notification. `docs/alerts.md` has what else each failure costs.

mod deliver;
mod duty;
mod evaluate;
mod feed;
mod memory;
mod metrics;
mod notice;
mod payload;
mod report;
mod rule;
mod saved;
mod settings;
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

pub(crate) use self::metrics::AlertMetrics;
pub(crate) use self::report::{Report, add_to_status};
pub(crate) use self::rule::Rules;
use self::saved::SavedMemories;
pub use self::settings::{AlertCondition, AlertRule, Webhook, WebhookFormat};
use self::slot::Slot;
pub use self::trial::{AlertEpisode, AlertTrial};
use crate::node::Node;

/// How long a stop waits for the webhooks' answers. What has none by then is sent again later.
const STOP_TIMEOUT: Duration = Duration::from_secs(2);
/// Rules that search their stored window at one time.
const MAX_RECOUNTS: usize = 4;

/// This node's rules.
#[derive(Debug)]
pub(crate) struct Alerts {
    slots: Mutex<BTreeMap<AlertName, Arc<Slot>>>,
    /// Asks for duties to be decided now.
    needs_round: Notify,
    /// Asks for the memories to be saved now.
    needs_saving: Notify,
    recount_permits: Semaphore,
    /// Rules scan on half of the cores at most, so that they cannot crowd out ingest.
    scan_permits: Semaphore,
}

impl Alerts {
    pub(crate) fn new(rules: Rules) -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let alerts = Self {
            slots: Mutex::default(),
            needs_round: Notify::new(),
            needs_saving: Notify::new(),
            recount_permits: Semaphore::new(MAX_RECOUNTS),
            scan_permits: Semaphore::new(cores.div_ceil(2)),
        };
        alerts.replace(rules);
        alerts
    }

    /// A rule that is as it was goes on undisturbed.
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
        self.needs_round.notify_one();
    }

    fn slots(&self) -> Vec<Arc<Slot>> {
        self.slots.lock().values().cloned().collect()
    }

    /// What other nodes, and the status, need to know of each rule.
    pub(crate) fn reports(&self, node: &Node) -> Vec<Report> {
        self.slots().iter().map(|slot| Report::new(node.id(), &slot.state.lock())).collect()
    }
}

/// Takes this node's share of the rules until `stop`. Their memories are kept in `folder`.
pub(crate) async fn keep_watch(node: Arc<Node>, folder: PathBuf, stop: CancellationToken) {
    let mut saved = SavedMemories::load(Arc::clone(&node), &folder).await;
    let evaluators = TaskTracker::new();
    tokio::join!(
        stop.run_until_cancelled(duty::keep_deciding(&node, &evaluators, &stop)),
        saved.keep_current(&stop),
    );
    evaluators.close();
    let _ = timeout(STOP_TIMEOUT, evaluators.wait()).await;
    saved.save_all().await;
}

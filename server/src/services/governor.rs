//! Gives ingest priority over search: while the store is behind, the costliest searches are paused,
//! and are cancelled if the pause lasts too long.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use oklog_common::time_text::format_duration;

use crate::base::cost::{Account, AccountKind, Accounts};
use crate::base::settings::SearchSettings;
use crate::state::membership::Cluster;
use crate::state::store::Store;

const TICK: Duration = Duration::from_millis(250);
/// A search that has used less CPU than this in total is never paused.
const CHEAP: Duration = Duration::from_millis(500);
/// A search that has used less CPU than this since the last tick, such as an idle tail, is not
/// paused.
const LIGHT: Duration = Duration::from_millis(10);

/// The worker that pauses and cancels searches.
#[derive(Debug)]
pub(crate) struct Governor {
    pub accounts: Arc<Accounts>,
    pub store: Arc<Store>,
    pub cluster: Arc<Cluster>,
    pub settings: SearchSettings,
}

impl Governor {
    /// Checks the store's lag at each tick, and pauses, cancels or resumes searches. Never returns.
    pub(crate) async fn run(self) {
        let mut cpu_before = HashMap::new();
        loop {
            tokio::time::sleep(TICK).await;
            let mut accounts = self.accounts.running();
            accounts.retain(|account| account.purpose.kind != AccountKind::Rule);
            // The subqueries of one search have the same ID, so accounts are keyed by their address
            // in memory.
            let key = |account: &Arc<Account>| Arc::as_ptr(account).addr();
            let recent_cpu = |account: &Arc<Account>| {
                account
                    .cpu()
                    .saturating_sub(cpu_before.get(&key(account)).copied().unwrap_or_default())
            };
            if self.store_lag().is_some_and(|lag| lag >= self.settings.pause_at_lag) {
                cancel_overdue(&accounts, self.settings);
                let costly = accounts.iter().filter(|account| {
                    !account.is_paused() && account.cpu() >= CHEAP && recent_cpu(account) >= LIGHT
                });
                if let Some(costliest) = costly.max_by_key(|account| recent_cpu(account)) {
                    costliest.pause();
                    self.store.environment.metrics.paused_searches.inc();
                }
            } else {
                accounts.iter().for_each(|account| account.resume());
            }
            cpu_before = accounts.iter().map(|account| (key(account), account.cpu())).collect();
        }
    }

    /// Returns the longest time for which records are waiting at a live ingester. Returns `None`
    /// unless this store is taking records in: a stalled or failing store is not short of CPU, and
    /// that is when people need their searches most.
    fn store_lag(&self) -> Option<Duration> {
        self.store.has_built_recently().then_some(())?;
        let roster = self.cluster.roster();
        let ingesters = roster.members.iter().filter(|member| member.is_alive());
        let seconds =
            ingesters.filter_map(|member| Some(member.facts.ingest?.backlog_seconds)).max();
        seconds.map(Duration::from_secs)
    }
}

fn cancel_overdue(accounts: &[Arc<Account>], settings: SearchSettings) {
    for account in
        accounts.iter().filter(|account| account.paused_for() >= Some(settings.cancel_after))
    {
        tracing::warn!(
            "cancelling the {} {}, because ingest is behind",
            account.purpose.kind.name(),
            account.purpose.id
        );
        account.cancel.because(format!(
            "it was the costliest while ingest was behind, and had been paused for {} (--search.cancel-after); narrow it, or try later",
            format_duration(settings.cancel_after)
        ));
    }
}

//! Puts ingest before search: while the store is behind, the costliest searches wait, and then end.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use oklog_common::time_text::format_duration;

use super::{Account, Kind};
use crate::node::Node;
use crate::settings::SearchSettings;

const TICK: Duration = Duration::from_millis(250);
/// A search that has had less CPU than this is never paused.
const CHEAP: Duration = Duration::from_millis(500);
/// Nor is one that has used less than this since the last tick, as an idle tail has.
const LIGHT: Duration = Duration::from_millis(10);

/// Runs for ever.
pub(crate) async fn govern(node: Arc<Node>, settings: SearchSettings) {
    let mut cpu_before = HashMap::new();
    loop {
        tokio::time::sleep(TICK).await;
        let mut accounts = node.accounts.running();
        accounts.retain(|account| account.purpose.kind != Kind::Rule);
        // Shares in one search have one ID, so accounts are told apart by where they are.
        let key = |account: &Arc<Account>| Arc::as_ptr(account).addr();
        let recent_cpu = |account: &Arc<Account>| {
            account.cpu().saturating_sub(cpu_before.get(&key(account)).copied().unwrap_or_default())
        };
        if store_lag(&node).is_some_and(|lag| lag >= settings.pause_at_lag) {
            cancel_overdue(&accounts, settings);
            let costly = accounts.iter().filter(|account| {
                !account.is_paused() && account.cpu() >= CHEAP && recent_cpu(account) >= LIGHT
            });
            if let Some(costliest) = costly.max_by_key(|account| recent_cpu(account)) {
                costliest.pause();
                node.environment.metrics.paused_searches.inc();
            }
        } else {
            accounts.iter().for_each(|account| account.resume());
        }
        cpu_before = accounts.iter().map(|account| (key(account), account.cpu())).collect();
    }
}

/// How long records wait for a store. `None` unless this one is at work: when it is
/// stalled or failing, CPU is not what it lacks, and people need their searches most.
fn store_lag(node: &Node) -> Option<Duration> {
    node.store.as_ref().filter(|store| store.is_at_work())?;
    let roster = node.cluster.roster();
    let ingesters = roster.members.iter().filter(|member| member.is_alive());
    let seconds = ingesters.filter_map(|member| Some(member.facts.ingest?.backlog_seconds)).max();
    seconds.map(Duration::from_secs)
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

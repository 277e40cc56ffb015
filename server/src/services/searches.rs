//! Lists the searches that are running in the cluster, and cancels one.

use std::sync::Arc;

use axum::body::Body;
use oklog_common::cost::{RunningSearch, SearchId, SearchList};
use oklog_common::query::Parameters;

use crate::base::cost::{AccountKind, Accounts};
use crate::engine::rpc::{PeerAnswer, PeerMessage, PeerRequest, PeerRoute, Peers};
use crate::state::membership::Cluster;

/// Asks a node what is running there.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ListSearches {
    /// A search to cancel. The node cancels it if the search started on that node, and still
    /// includes it in the reply.
    cancel: Option<SearchId>,
}

impl PeerMessage for ListSearches {
    type Reply = Vec<RunningSearch>;

    fn route(&self) -> PeerRoute {
        PeerRoute::SEARCHES
    }

    fn encode(self, parameters: &mut Parameters) -> Body {
        self.cancel.into_iter().for_each(|id| parameters.push("cancel", id));
        Body::empty()
    }

    async fn decode(mut request: PeerRequest) -> anyhow::Result<Self> {
        Ok(Self { cancel: request.parameters.take("cancel")? })
    }
}

/// Why a search was not cancelled.
#[derive(Debug, thiserror::Error)]
pub(crate) enum CancelError {
    #[error("{0} is an alert's rule; take it out of the config, and reload")]
    Rule(SearchId),
    #[error("no search {0} is running; `oklog searches` shows those that are")]
    NotRunning(SearchId),
}

/// The searches, tails, readers and rules of the whole cluster.
#[derive(Debug)]
pub(crate) struct RunningSearches {
    pub accounts: Arc<Accounts>,
    pub cluster: Arc<Cluster>,
    pub peers: Arc<Peers>,
}

impl RunningSearches {
    /// Lists the searches of all nodes, costliest first.
    pub(crate) async fn list(&self) -> SearchList {
        self.ask_all(ListSearches { cancel: None }).await
    }

    /// Cancels a search, and returns its state from before the cancellation. Its subqueries on
    /// other nodes end with it.
    pub(crate) async fn cancel(&self, id: SearchId) -> Result<RunningSearch, CancelError> {
        let list = self.ask_all(ListSearches { cancel: Some(id) }).await;
        match list.searches.into_iter().find(|search| search.id == id) {
            Some(rule) if rule.kind == AccountKind::Rule.name() => Err(CancelError::Rule(id)),
            Some(search) => Ok(search),
            None => Err(CancelError::NotRunning(id)),
        }
    }

    /// Lists what is running on this node, and cancels the requested search, if any.
    pub(crate) fn answer(&self, ListSearches { cancel }: ListSearches) -> Vec<RunningSearch> {
        let (accounts, api) = (self.accounts.running(), self.cluster.roster().own().facts.api);
        let mut running: Vec<_> = accounts.iter().map(|account| account.describe()).collect();
        running.iter_mut().for_each(|search| search.node = api.to_string());
        for account in accounts {
            if Some(account.purpose.id) == cancel
                && !matches!(account.purpose.kind, AccountKind::Rule | AccountKind::Subquery)
            {
                account.cancel.because("an administrator ended it".to_owned());
            }
        }
        running
    }

    /// Sends `message` to every node and merges the lists, adding the cost of each subquery to its
    /// search.
    async fn ask_all(&self, message: ListSearches) -> SearchList {
        let (roster, mut list) = (self.cluster.roster(), SearchList::default());
        list.searches = self.answer(message);
        for PeerAnswer { from, reply } in
            self.peers.call_each(roster.peers().collect(), &message).await
        {
            match reply {
                Ok(searches) => list.searches.extend(searches),
                Err(_) => list.nodes_missing.push(from.name().to_string()),
            }
        }
        let subqueries: Vec<_> = list
            .searches
            .extract_if(.., |search| search.kind == AccountKind::Subquery.name())
            .collect();
        for subquery in subqueries {
            if let Some(search) = list.searches.iter_mut().find(|search| search.id == subquery.id) {
                search.cpu_ms += subquery.cpu_ms;
                search.memory_bytes += subquery.memory_bytes;
                search.is_paused |= subquery.is_paused;
            }
        }
        list.searches.sort_by_key(|search| std::cmp::Reverse(search.cpu_ms));
        list
    }
}

//! Admits searches, and starts them.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use oklog_common::query::Query;
use oklog_common::record::Record;
use oklog_common::runs::Run;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::{JoinError, spawn_blocking};
use tokio_util::sync::CancellationToken;

use super::Search;
use super::fanout::Fanout;
use super::fold::Leases;
use super::local::LocalData;
use super::subquery::{MatchQuestion, Question, StartedSubquery, Subquery, SubqueryReply};
use super::wire_hit::{Projection, SizedRun};
use super::writer::BodyWriter;
use crate::base::access::Grant;
use crate::base::cost::{Account, AccountKind, Accounts, Cancel, Purpose};
use crate::base::environment::Environment;
use crate::base::memory::{CompileError, MemoryBudget, PatternCache, Reservation, Shortage};
use crate::base::metrics::Metrics;
use crate::base::settings::Limits;
use crate::engine::rpc::{BodySender, ItemStream, Peers, channel_body};
use crate::engine::scan::{BadQuery, Criteria, Scanner, Snapshot};
use crate::replication::tombstones::TombstoneExchange;

const MAX_CLIENT_SEARCHES: usize = 64;
/// Subqueries have a limit of their own, apart from clients' searches, so that nodes cannot starve
/// each other.
const MAX_SUBQUERIES: usize = 256;

/// What happens to a new search when this node is short of memory or runs too many searches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Admission {
    /// The search is refused if too many are running, or if no memory comes free soon. Its client
    /// can ask again.
    Refusable,
    /// The search waits for memory for as long as it takes.
    Queued,
    /// The search starts at once even if that exceeds the memory budget, because it matters most
    /// when the node is in trouble.
    Immediate,
    /// The search only lists batches, which takes so little memory that none is reserved.
    TablesOnly,
}

/// Why a search did not start.
#[derive(Debug, thiserror::Error)]
pub(crate) enum QueryError {
    #[error(transparent)]
    BadQuery(#[from] BadQuery),
    #[error(transparent)]
    Memory(#[from] Shortage),
    #[error(
        "{MAX_CLIENT_SEARCHES} searches are running, which is the limit; `oklog searches` shows them"
    )]
    TooManySearches,
    #[error("this node is in too many searches")]
    TooManySubqueries,
    #[error(transparent)]
    Panic(#[from] JoinError),
}

impl From<CompileError> for QueryError {
    fn from(error: CompileError) -> Self {
        match error {
            CompileError::Pattern(error) => Self::BadQuery(error.into()),
            CompileError::Memory(shortage) => Self::Memory(shortage),
            CompileError::Panic(error) => Self::Panic(error),
        }
    }
}

/// Starts every search on this node.
#[derive(Debug)]
pub(crate) struct QueryService {
    local: Arc<LocalData>,
    peers: Arc<Peers>,
    tombstones: Arc<TombstoneExchange>,
    memory: Arc<MemoryBudget>,
    metrics: Arc<Metrics>,
    pub accounts: Arc<Accounts>,
    pub leases: Arc<Leases>,
    scanner: Scanner,
    patterns: PatternCache,
    client_permits: Arc<Semaphore>,
    subquery_permits: Arc<Semaphore>,
    /// How long a client may leave an answer unread before the search is cancelled.
    idle: Duration,
    stopping: CancellationToken,
}

impl QueryService {
    pub(crate) fn new(
        environment: &Environment,
        local: Arc<LocalData>,
        peers: Arc<Peers>,
        tombstones: Arc<TombstoneExchange>,
        memory: Arc<MemoryBudget>,
        limits: &Limits,
    ) -> anyhow::Result<Self> {
        Ok(Self {
            local,
            peers,
            tombstones,
            memory,
            metrics: Arc::clone(&environment.metrics),
            accounts: Arc::default(),
            leases: Arc::default(),
            scanner: Scanner::new(environment.workload.running_searches.clone())?,
            patterns: PatternCache::new(),
            client_permits: Arc::new(Semaphore::new(MAX_CLIENT_SEARCHES)),
            subquery_permits: Arc::new(Semaphore::new(MAX_SUBQUERIES)),
            idle: limits.idle,
            stopping: environment.shutdown.requests.clone(),
        })
    }

    /// Compiles a client's query within the memory budget. If `allowed_streams` has any globs, the
    /// criteria cover only the streams that match one.
    pub(crate) async fn compile(
        &self,
        query: Query,
        allowed_streams: &[String],
    ) -> Result<Arc<Criteria>, QueryError> {
        let matcher = self.patterns.compile(&query.patterns, &self.memory).await?;
        let allowed_streams = allowed_streams.to_vec();
        // Compiling many globs is slow, so it is done off the runtime.
        let criteria =
            spawn_blocking(move || Criteria::with_matcher(&query, &allowed_streams, matcher))
                .await??;
        let regex_bytes = criteria.fields.plan.memory_bytes();
        if regex_bytes > 0 {
            let _ = criteria
                .fields
                .memory
                .set(self.memory.patterns.reserve_or_refuse(regex_bytes).await?);
        }
        Ok(criteria)
    }

    /// Opens an account that is cancelled when the node stops.
    pub(crate) fn open_account(&self, purpose: Purpose) -> Arc<Account> {
        self.accounts.open(purpose, Cancel::under(&self.stopping))
    }

    /// Starts a search of the whole cluster. This node's snapshot is taken before this returns.
    pub(crate) async fn start(
        &self,
        account: Arc<Account>,
        admission: Admission,
    ) -> Result<Search, QueryError> {
        let (budget, bytes, mut permit) =
            (&self.memory.searches, self.memory.bytes_for_search(), None);
        let memory = match admission {
            Admission::Refusable => {
                permit = Some(
                    Arc::clone(&self.client_permits)
                        .try_acquire_owned()
                        .map_err(|_| QueryError::TooManySearches)?,
                );
                Some(budget.reserve_or_refuse(bytes).await?)
            }
            Admission::Queued => Some(budget.reserve(bytes).await),
            Admission::Immediate => Some(budget.force(bytes)),
            Admission::TablesOnly => None,
        };
        let id = account.purpose.id;
        let mut search = self.search_of(self.local.snapshot(), account, permit, memory);
        search.fanout = Some(Fanout::new(
            id,
            Arc::clone(&self.local),
            Arc::clone(&self.peers),
            Arc::clone(&self.tombstones),
        ));
        Ok(search)
    }

    /// Compiles and starts a client's search, which covers only the streams that `grant` allows.
    pub(crate) async fn start_for(
        &self,
        client: SocketAddr,
        grant: &Grant,
        query: Query,
    ) -> Result<(Search, Arc<Criteria>), QueryError> {
        let criteria = self.compile(query, grant.streams()).await?;
        let account = self.open_account(Purpose::new(AccountKind::Search, client, &criteria.query));
        Ok((self.start(account, Admission::Refusable).await?, criteria))
    }

    fn search_of(
        &self,
        snapshot: Snapshot,
        account: Arc<Account>,
        permit: Option<OwnedSemaphorePermit>,
        memory: Option<Reservation>,
    ) -> Search {
        let mut search = Search::local(
            self.scanner.start(account, memory.as_ref()),
            snapshot,
            Arc::clone(&self.metrics),
        );
        (search.place, search.memory) = (permit, memory);
        search
    }

    /// Creates the writer for the answer of `search`.
    pub(crate) fn writer(&self, search: &Search, sender: BodySender) -> BodyWriter {
        // The asking node reads a subquery's answer only when its merge needs the next match. So a
        // subquery is never cancelled as stalled to free its memory.
        let evicted_from = search.fanout.is_some().then(|| self.memory.searches.clone());
        BodyWriter::new(sender, search.scan.account.cancel.clone(), self.idle, evicted_from)
    }

    /// Runs `write` off the runtime, and returns the body that it writes. Dropping the body cancels
    /// the search.
    pub(crate) fn stream(
        &self,
        search: Search,
        write: impl FnOnce(&Search, &mut BodyWriter) + Send + 'static,
    ) -> Body {
        let (sender, body) = channel_body(search.scan.account.cancel.token.clone());
        let mut writer = self.writer(&search, sender);
        spawn_blocking(move || {
            search.scan.account.charge(|| write(&search, &mut writer));
            drop(search);
            writer.finish();
        });
        body
    }

    /// Starts this node's part of a search that another node runs.
    ///
    /// The asking node has admitted the search, and holds memory for it. A subquery therefore never
    /// waits for memory here, because two nodes could then wait for each other.
    pub(crate) async fn answer(&self, subquery: Subquery) -> Result<SubqueryReply, QueryError> {
        if subquery.tombstones.is_some_and(|digest| digest != self.tombstones.digest()) {
            return Ok(SubqueryReply::OtherTombstones);
        }
        let snapshot = self.local.snapshot_of(&subquery.tier);
        let (stored, horizon) = (snapshot.stored(), snapshot.store.horizon);
        let holders = self.local.cluster.roster().holders();
        let permit = Arc::clone(&self.subquery_permits)
            .try_acquire_owned()
            .map_err(|_| QueryError::TooManySubqueries)?;
        let memory = self.memory.searches.force(self.memory.bytes_for_search());
        let account = self.open_account(Purpose::subquery_of(subquery.search));
        let search = self.search_of(snapshot, account, Some(permit), Some(memory));
        let body = match &*subquery.question {
            Question::Batches(inquiry) => {
                let inquiry = Arc::clone(inquiry);
                self.stream(search, move |search, body| {
                    search.send_batches(&inquiry, &mut body.buffer)
                })
            }
            Question::Matches(question) => {
                let criteria = self.criteria_of(question).await?;
                let MatchQuestion { projection, direction, .. } = **question;
                let leases = Arc::clone(&self.leases);
                self.stream(search, move |search, body| match projection {
                    Projection::Records => search.send_hits::<Record>(&criteria, direction, body),
                    Projection::Ids => search.send_hits::<Run>(&criteria, direction, body),
                    Projection::Sizes => search.send_hits::<SizedRun>(&criteria, direction, body),
                    Projection::Fold => search.hold(&criteria, &leases, body),
                })
            }
        };
        Ok(SubqueryReply::Started(StartedSubquery {
            stored,
            horizon,
            holders,
            items: ItemStream::new(body),
        }))
    }

    async fn criteria_of(&self, question: &MatchQuestion) -> Result<Arc<Criteria>, QueryError> {
        let criteria = match &question.only_source {
            Some(source) => Criteria::all_of(source, question.query.range),
            None => self.compile(question.query.clone(), &question.allowed_streams).await?,
        };
        Ok(criteria.narrowed(criteria.range, question.arrivals))
    }
}

//! The ingesters that batches can go to, and their health.
//!
//! A target that fails gets no batches until it has answered a probe, which is an empty batch. A
//! dead or silent target therefore delays real data only once.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use oklog_common::address::Address;
use oklog_common::api::Acknowledgement;
use oklog_common::client::{BatchSender, Credentials, SendError};
use oklog_common::id::NodeId;
use oklog_common::retry::Backoff;
use oklog_common::supervisor::Supervisor;
use parking_lot::Mutex;
use tokio::sync::Notify;
use xxhash_rust::xxh3::xxh3_64;

use crate::notices::{Notices, Topic};
use crate::shared::Shared;
use crate::spool::{Holder, TargetId};
use crate::status::TargetStatus;

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// A mistaken `Retry-After` must not silence an agent for a day.
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(600);
/// An ingester that reports overload is the last choice for this long.
const AVOIDANCE: Duration = Duration::from_secs(5);
pub(super) const PROBE_TIMEOUT: Duration = Duration::from_secs(3);

/// One address of one ingester, as DNS gave it.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Endpoint {
    pub address: Address,
    /// The socket to connect to. Its IP is unspecified if a proxy resolves the name.
    pub socket: SocketAddr,
    /// The SRV priority. A lower number is preferred.
    pub priority: u16,
    pub weight: f64,
}

#[derive(Debug, PartialEq, Eq)]
enum Health {
    /// The target's first probe is in flight.
    Unknown,
    Healthy,
    Failing(String),
}

#[derive(Debug)]
struct TargetState {
    health: Health,
    node: Option<NodeId>,
    gives_receipts: bool,
    backoff: Backoff,
    batches: u64,
    overloaded_at: Option<Instant>,
}

#[derive(Debug)]
pub(super) struct Target {
    pub id: TargetId,
    pub name: String,
    pub sender: BatchSender,
    state: Mutex<TargetState>,
    failed: Notify,
}

#[derive(Debug)]
struct ListedTarget {
    endpoint: Endpoint,
    target: Arc<Target>,
}

#[derive(Debug)]
pub(crate) struct Targets {
    /// The targets of each configured address, by the address's index in the settings.
    listed: Mutex<BTreeMap<usize, Vec<ListedTarget>>>,
    changed: Notify,
    pub(super) credentials: Credentials,
    notices: Arc<Notices>,
    supervisor: Arc<Supervisor>,
}

impl Target {
    fn status(&self) -> TargetStatus {
        let state = self.state.lock();
        TargetStatus {
            address: self.name.clone(),
            is_healthy: state.health == Health::Healthy,
            last_error: match &state.health {
                Health::Failing(error) => Some(error.clone()),
                Health::Unknown | Health::Healthy => None,
            },
            batches: state.batches,
        }
    }

    pub(super) fn is_healthy(&self) -> bool {
        self.state.lock().health == Health::Healthy
    }

    fn is_avoided(&self, now: Instant) -> bool {
        self.state.lock().overloaded_at.is_some_and(|at| now < at + AVOIDANCE)
    }

    pub(super) fn note_success(&self, acknowledgement: &Acknowledgement) {
        let mut state = self.state.lock();
        state.note_identity(acknowledgement);
        state.overloaded_at = acknowledgement.overloaded.then(Instant::now).or(state.overloaded_at);
        state.batches += 1;
        state.backoff.reset();
    }

    /// Returns the holder that an acknowledgement names, or `None` if the batch need not be kept.
    pub(super) fn holder(&self, acknowledgement: &Acknowledgement) -> Option<Holder> {
        acknowledgement.receipt.map(|receipt| Holder { receipt, target: self.id })
    }

    /// Runs `work`, or returns `None` if the target is marked as failing before `work` ends.
    pub(super) async fn while_healthy<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            done = work => Some(done),
            () = self.failed.notified() => None,
        }
    }
}

impl Targets {
    pub(crate) fn new(shared: &Shared, credentials: Credentials) -> Arc<Self> {
        shared.notices.replace(Topic::Dns, &BTreeMap::new());
        Arc::new(Self {
            listed: Mutex::default(),
            changed: Notify::new(),
            credentials,
            notices: Arc::clone(&shared.notices),
            supervisor: Arc::clone(&shared.supervisor),
        })
    }

    /// Sets the targets of the address at `index`. Targets that remain keep their health and
    /// connections.
    pub(super) fn replace(self: &Arc<Self>, index: usize, endpoints: Vec<Endpoint>) {
        let mut listed = self.listed.lock();
        let old = listed.remove(&index).unwrap_or_default();
        let list = |endpoint: Endpoint| {
            let is_same = |old: &&ListedTarget| {
                old.endpoint.socket == endpoint.socket && old.endpoint.address == endpoint.address
            };
            let kept = old.iter().find(is_same).map(|old| Arc::clone(&old.target));
            Some(ListedTarget { target: kept.or_else(|| self.add(&endpoint))?, endpoint })
        };
        listed.insert(index, endpoints.into_iter().filter_map(list).collect());
        drop(listed);
        self.publish();
    }

    fn add(self: &Arc<Self>, endpoint: &Endpoint) -> Option<Arc<Target>> {
        let Endpoint { address, socket, .. } = endpoint;
        let sender = BatchSender::new(address, *socket, &self.credentials)
            .inspect_err(|error| self.notices.warn(Topic::Target, &format!("{address}: {error}")))
            .ok()?;
        let is_literal = address.host() == socket.ip().to_string();
        let target = Arc::new(Target {
            id: TargetId(xxh3_64(format!("{address} {socket}").as_bytes())),
            name: if is_literal || socket.ip().is_unspecified() {
                address.to_string()
            } else {
                format!("{address} ({})", socket.ip())
            },
            sender,
            state: Mutex::new(TargetState {
                health: Health::Unknown,
                node: None,
                gives_receipts: false,
                backoff: Backoff::new(FIRST_PAUSE, LONGEST_PAUSE),
                batches: 0,
                overloaded_at: None,
            }),
            failed: Notify::new(),
        });
        self.start_probe(&target, Duration::ZERO);
        Some(target)
    }

    fn start_probe(self: &Arc<Self>, target: &Arc<Target>, pause: Duration) {
        let probing = probe(Arc::downgrade(self), Arc::downgrade(target), pause);
        tokio::spawn(self.supervisor.run("probing", probing));
    }

    /// Waits for a healthy target that takes resent batches.
    pub(super) async fn choose_for_resend(&self) -> Arc<Target> {
        self.wait_for(|| self.pick_for_receipts(None)).await
    }

    /// Picks a healthy target that gives receipts, and is not the ingester `other_than`.
    pub(super) fn pick_for_receipts(&self, other_than: Option<NodeId>) -> Option<Arc<Target>> {
        self.pick(|state| state.gives_receipts && state.node != other_than)
    }

    /// Returns a healthy target that leads to `ingester`.
    pub(super) fn find(&self, ingester: NodeId) -> Option<Arc<Target>> {
        self.pick(|state| state.node == Some(ingester))
    }

    /// Waits until all `addresses` have been looked up, and each target has been probed.
    pub(super) async fn wait_until_probed(&self, addresses: usize) {
        let is_done = || self.listed.lock().len() == addresses && !self.is_probing_first();
        self.wait_for(|| is_done().then_some(())).await;
    }

    /// Returns whether the address at `index` has been looked up.
    pub(super) fn has_listed(&self, index: usize) -> bool {
        self.listed.lock().contains_key(&index)
    }

    pub(super) fn is_probing_first(&self) -> bool {
        let is_unknown =
            |listed: &ListedTarget| listed.target.state.lock().health == Health::Unknown;
        self.listed.lock().values().flatten().any(is_unknown)
    }

    async fn wait_for<T>(&self, look: impl Fn() -> Option<T>) -> T {
        loop {
            let changed = self.changed.notified();
            if let Some(found) = look() {
                return found;
            }
            changed.await;
        }
    }

    /// Waits for a healthy target whose ingester is not in `holders`.
    pub(super) async fn choose(&self, holders: &[NodeId], copies: usize) -> Arc<Target> {
        let notices = &self.notices;
        let look = || {
            let chosen = self.pick(|state| state.node.is_none_or(|node| !holders.contains(&node)));
            if chosen.is_some() && holders.len() + 1 == copies {
                notices.clear(Topic::Copies, "", Some("enough ingesters answer again"));
            }
            if chosen.is_none() && !holders.is_empty() && !self.is_probing_first() {
                let message = format!(
                    "--copies {copies} needs {copies} distinct ingesters, and {} answered; \
                     batches wait for another",
                    holders.len()
                );
                notices.raise(Topic::Copies, "", &message);
            }
            chosen
        };
        self.wait_for(look).await
    }

    /// Picks a healthy target at random by weight, from the best priority that has a target not
    /// known to fail. Overloaded targets come last.
    fn pick(&self, is_wanted: impl Fn(&TargetState) -> bool) -> Option<Arc<Target>> {
        let listed = self.listed.lock();
        let is_candidate = |listed: &&ListedTarget| {
            let state = listed.target.state.lock();
            !matches!(state.health, Health::Failing(_)) && is_wanted(&state)
        };
        let candidates = || listed.values().flatten().filter(is_candidate);
        let now = Instant::now();
        let preference =
            |listed: &ListedTarget| (listed.target.is_avoided(now), listed.endpoint.priority);
        let best = candidates().map(preference).min()?;
        let usable: Vec<_> =
            candidates().filter(|l| preference(l) == best && l.target.is_healthy()).collect();
        let mut point = fastrand::f64() * usable.iter().map(|l| l.endpoint.weight).sum::<f64>();
        let chosen = usable.iter().find(|listed| {
            point -= listed.endpoint.weight;
            point < 0.0
        });
        chosen.or(usable.last()).map(|listed| Arc::clone(&listed.target))
    }

    pub(super) fn note_failure(self: &Arc<Self>, target: &Arc<Target>, error: &SendError) {
        let mut state = target.state.lock();
        if state.health == Health::Healthy {
            let pause = state.fail(error);
            drop(state);
            target.failed.notify_waiters();
            self.start_probe(target, pause);
            self.publish();
        }
    }

    /// Updates the warnings about failing targets, and wakes the batches that wait for a target.
    fn publish(&self) {
        let (notices, listed) = (&self.notices, self.listed.lock());
        let all: Vec<_> =
            listed.values().flatten().map(|l| (&l.endpoint, l.target.status())).collect();

        let mut problems = BTreeMap::new();
        for (endpoint, status) in &all {
            // A name often has an IPv6 address on which its server does not listen.
            let has_working_twin = all.iter().any(|(other, other_status)| {
                other.address == endpoint.address
                    && other.socket.is_ipv4() != endpoint.socket.is_ipv4()
                    && other_status.last_error.is_none()
            });
            if let (Some(error), false) = (&status.last_error, has_working_twin) {
                let address = endpoint.address.to_string();
                let message = format!(
                    "cannot send to {address}: {error}; \
                     lines wait in the spool unless another ingester takes them"
                );
                problems.entry(address).or_insert(message);
            }
        }
        for address in all.iter().map(|(endpoint, _)| endpoint.address.to_string()) {
            if !problems.contains_key(&address) {
                notices.clear(Topic::Target, &address, Some(&format!("{address} answers again")));
            }
        }
        notices.replace(Topic::Target, &problems);
        self.changed.notify_waiters();
    }

    pub(super) fn all(&self) -> Vec<Arc<Target>> {
        self.listed.lock().values().flatten().map(|listed| Arc::clone(&listed.target)).collect()
    }

    pub(crate) fn healthy_count(&self) -> usize {
        self.listed.lock().values().flatten().filter(|listed| listed.target.is_healthy()).count()
    }

    pub(crate) fn status(&self) -> Vec<TargetStatus> {
        self.listed.lock().values().flatten().map(|listed| listed.target.status()).collect()
    }
}

impl TargetState {
    fn note_identity(&mut self, answer: &Acknowledgement) {
        (self.node, self.gives_receipts) = (Some(answer.node), answer.gives_receipts);
    }

    /// Marks the target as failing, and returns the pause before the next probe.
    fn fail(&mut self, error: &SendError) -> Duration {
        self.health = Health::Failing(error.to_string());
        let asked = match error {
            SendError::Failed { retry_after: Some(asked), .. } => LONGEST_RETRY_AFTER.min(*asked),
            _ => Duration::ZERO,
        };
        // The jittered pause is added so that agents with the same `Retry-After` do not all return
        // at once.
        asked + self.backoff.next_pause()
    }
}

/// Probes the target until it answers, or is no longer listed.
async fn probe(targets: Weak<Targets>, target: Weak<Target>, mut pause: Duration) -> Option<()> {
    loop {
        tokio::time::sleep(pause).await;
        let target = target.upgrade()?;
        let answer = target.sender.probe_for(&[], PROBE_TIMEOUT).await;
        let mut state = target.state.lock();
        match &answer {
            Ok(answer) => {
                state.note_identity(answer);
                state.health = Health::Healthy;
            }
            Err(error) => pause = state.fail(error),
        }
        drop(state);
        targets.upgrade()?.publish();
        if answer.is_ok() {
            return Some(());
        }
    }
}

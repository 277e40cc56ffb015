//! The gossip worker: connects the SWIM state to the UDP socket, the clock and the `MEMBERS` file,
//! and publishes the roster.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use oklog_common::codec::Put;
use oklog_common::id::NodeId;
use tokio::net::UdpSocket;
use tokio::sync::watch;
use tokio::task::block_in_place;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;

use super::balance::should_shed;
use super::knowledge::PossibleLoss;
use super::members_file::{MembersFile, Remembered};
use super::own_facts::OwnFacts;
use super::roster::Roster;
use super::seeds;
use super::swim::Membership;

/// The start of each datagram; its last byte is the version. The cluster's name follows, and then a
/// flag that says whether the message is sealed.
const DATAGRAM_MAGIC: &[u8; 4] = b"OKG\x01";
const TICK: Duration = Duration::from_millis(250);
const SEEK_INTERVAL: Duration = Duration::from_secs(1);
const RESOLVE_INTERVAL: Duration = Duration::from_secs(5);
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(60);
/// The load is averaged over about this long.
const LOAD_MEMORY: Duration = Duration::from_secs(3);
/// A peer that remembers a later state of this node's folders says so within this time.
const OBJECTION_TIME: Duration = Duration::from_secs(2);

pub(crate) struct Gossip {
    own: OwnFacts,
    /// `None` for a node that runs without gossip, such as a lone node whose default port is taken.
    socket: Option<UdpSocket>,
    membership: Membership,
    prefix: Vec<u8>,
    file: MembersFile,
    started: Instant,
    met_a_peer_at: Option<Instant>,
    load: IngestRate,
    complained_at: Option<Instant>,
}

struct IngestRate {
    bytes_per_second: f64,
    total: u64,
    measured_at: Instant,
}

impl Gossip {
    /// Loads the `MEMBERS` file and publishes a first roster, in which the remembered members count
    /// as missing.
    pub(crate) fn new(
        own: OwnFacts,
        socket: Option<UdpSocket>,
        folder: &Path,
    ) -> anyhow::Result<Self> {
        let file = MembersFile::new(Arc::clone(&own.environment.disk), folder);
        let Remembered { knowledge, skipped, clock_lead } = file.load()?;
        *own.cluster.skipped.lock() = skipped;
        if let Some(lead) = clock_lead {
            let clock = &*own.environment.clock;
            own.environment.peers_clock.set(clock.now().saturating_sub(lead), clock);
        }
        let mut prefix = DATAGRAM_MAGIC.to_vec();
        prefix.put_blob(own.cluster.settings.name.as_bytes());
        prefix.put_u8(own.access.cluster_key.proof().is_some().into());
        let started = Instant::now();
        let mut gossip = Self {
            membership: Membership::new(own.current(), knowledge, NodeId::random().to_bits()),
            own,
            socket,
            prefix,
            file,
            started,
            met_a_peer_at: None,
            load: IngestRate { bytes_per_second: 0.0, total: 0, measured_at: started },
            complained_at: None,
        };
        gossip.refresh(false);
        Ok(gossip)
    }

    /// Gossips until `stop` is cancelled. Then spreads this node's final facts, leaves the cluster
    /// and saves `MEMBERS`.
    pub(crate) async fn run(mut self, stop: CancellationToken) {
        let (seed_sender, seeds) = watch::channel(Vec::new());
        let own = self.own.clone();
        let resolving =
            tokio::spawn(resolve_seeds(own.cluster.settings.peers.clone(), seed_sender));
        stop.run_until_cancelled(self.serve(&own, seeds)).await;
        resolving.abort();
        self.refresh(true);
        self.membership.leave();
        self.send().await;
        let remembered = self.remembered();
        self.file.close(&remembered).await;
    }

    async fn serve(&mut self, own: &OwnFacts, mut seeds: watch::Receiver<Vec<SocketAddr>>) {
        let (mut buffer, mut tick_at, mut seek_at) = (vec![0; 2048], self.started, self.started);
        loop {
            let now = Instant::now();
            if self.membership.take_is_roster_stale() || now >= tick_at {
                self.give_way_to_rival();
                self.refresh(false);
                let remembered = self.remembered();
                self.file.keep_current(&remembered).await;
                tick_at = now + TICK;
            }
            if now >= seek_at {
                self.membership.seek(&seeds.borrow_and_update());
                seek_at = now + SEEK_INTERVAL;
            }
            let timer_at =
                self.membership.run_timers(self.started.elapsed()).map(|at| self.started + at);
            self.send().await;
            let receive = async { self.socket.as_ref()?.recv_from(&mut buffer).await.ok() };
            tokio::select! {
                Some((len, from)) = receive => self.receive(&buffer[..len], from),
                () = sleep_until(timer_at.map_or(tick_at, |at| at.min(tick_at))) => {}
                () = own.cluster.has_news.notified() => self.refresh(true),
                () = own.environment.records_moved.notified() => self.refresh(false),
                Ok(()) = seeds.changed() => seek_at = now,
            }
        }
    }

    fn receive(&mut self, datagram: &[u8], from: SocketAddr) {
        if let Some(bytes) = self.own.access.cluster_key.open(&self.prefix, datagram) {
            self.membership.receive(&bytes, self.started.elapsed());
        } else if self.complained_at.is_none_or(|at| at.elapsed() >= COMPLAINT_INTERVAL) {
            self.complained_at = Some(Instant::now());
            let name = &self.own.cluster.settings.name;
            tracing::warn!(
                "turning away {from}, which is not of the cluster {name:?}; check its --cluster.name, --cluster.secret-file and --peer"
            );
        }
    }

    async fn send(&mut self) {
        for datagram in self.membership.take_outbox() {
            if let Some(socket) = &self.socket
                && let Some(sealed) =
                    self.own.access.cluster_key.seal(&self.prefix, datagram.bytes.to_vec())
            {
                // SWIM expects datagrams to be lost.
                let _ = socket.send_to(&sealed, datagram.to).await;
            }
        }
    }

    /// Renews this node's facts, and the roster.
    fn refresh(&mut self, is_urgent: bool) {
        let cluster = &self.own.cluster;
        std::mem::take(&mut *cluster.to_forget.lock())
            .into_iter()
            .for_each(|node| self.membership.forget(node, None));
        let before = cluster.roster();
        cluster.note_lost_touch(&before);
        let mut facts = self.own.current();
        let is_shedding = should_shed(&before, cluster.settings.shed_above_bytes);
        let has_switched = cluster.is_shedding.swap(is_shedding, Ordering::Relaxed) != is_shedding;
        if let Some(ingest) = &mut facts.ingest {
            ingest.bytes_per_second =
                self.load.measure(self.own.environment.workload.ingested_text_bytes.get());
            ingest.is_shedding = is_shedding;
        }
        let now = self.started.elapsed();
        self.membership.update(facts, is_urgent || has_switched, now);
        let settings = &cluster.settings;
        let mut roster =
            self.membership.roster(settings.replication_factor, !settings.peers.is_empty(), now);
        if roster.peers().next().is_some() {
            self.met_a_peer_at.get_or_insert_with(Instant::now);
        }
        roster.is_unconfirmed = !cluster.is_welcomed.load(Ordering::Relaxed)
            && self.met_a_peer_at.is_none_or(|at| at.elapsed() < OBJECTION_TIME);
        log_changes(&before, &roster);

        cluster.drop_skipped_of_returned(&roster);
        let environment = &self.own.environment;
        match roster.peers_time() {
            Some(time) => environment.peers_clock.set(time, &*environment.clock),
            None if roster.members.len() == 1 => {
                environment.peers_clock.forget_in_time(&*environment.clock)
            }
            None => {}
        }
        let own = &roster.own().facts;
        let oldest_arrival = own.store.as_ref().and_then(|store| store.oldest_arrival);
        environment
            .metrics
            .oldest_arrival
            .set(oldest_arrival.unwrap_or(own.clock).get() as i64 / 1000);
        environment.metrics.cluster_size.set(roster.peers().count() as i64 + 1);
        environment.metrics.possible_losses.set(roster.losses.len() as i64);
        let roster = Arc::new(roster);
        cluster.publish(Arc::clone(&roster));
        self.forget_replaced(&roster);
    }

    /// Forgets the members whose address another node has had for `forget_replaced_after`. Pods and
    /// virtual machines are replaced unattended, so answers cannot wait for an operator.
    fn forget_replaced(&mut self, roster: &Roster) {
        let limit = self.own.cluster.settings.forget_replaced_after;
        for member in &roster.members {
            if member.replaced_for.is_some_and(|replaced_for| replaced_for >= limit) {
                let loss = PossibleLoss { api: member.facts.api };
                let loss = roster.may_be_sole_holder(member).then_some(loss);
                if loss.is_some() {
                    tracing::error!(
                        "possible loss: {} was replaced and has not returned, so it counts as forgotten",
                        member.name()
                    );
                }
                self.membership.forget(member.node(), loss);
            }
        }
    }

    /// Takes a new identity if this node's folders turn out to be a clone or an old snapshot.
    fn give_way_to_rival(&mut self) {
        let Some(rival) = self.membership.take_rival() else { return };
        let former_id = self.own.cluster.id();
        block_in_place(|| self.own.take_new_identity(rival.fork));
        tracing::warn!(
            "this node's folders are a clone or a restored snapshot of those that {} had as {former_id}; it is now {}",
            rival.facts.api,
            self.own.cluster.id()
        );
        self.membership.make_way_for(rival, self.own.current(), self.started.elapsed());
    }

    fn remembered(&self) -> Remembered {
        let environment = &self.own.environment;
        Remembered {
            knowledge: self.membership.knowledge(),
            skipped: self.own.cluster.skipped.lock().clone(),
            clock_lead: environment.peers_clock.lead(&*environment.clock),
        }
    }
}

impl IngestRate {
    fn measure(&mut self, total: u64) -> u64 {
        let seconds =
            std::mem::replace(&mut self.measured_at, Instant::now()).elapsed().as_secs_f64();
        let (bytes, memory) =
            ((total - std::mem::replace(&mut self.total, total)) as f64, LOAD_MEMORY.as_secs_f64());
        self.bytes_per_second = self.bytes_per_second * (-seconds / memory).exp() + bytes / memory;
        self.bytes_per_second as u64
    }
}

fn log_changes(before: &Roster, after: &Roster) {
    let was_alive: std::collections::HashSet<_> =
        before.peers().map(|member| member.node()).collect();
    for member in &after.members[1..] {
        match (was_alive.contains(&member.node()), member.is_alive()) {
            (false, true) => tracing::info!("node {} is up", member.name()),
            (true, false) => tracing::warn!("node {} is down", member.name()),
            _ => {}
        }
    }
}

async fn resolve_seeds(seeds: Vec<String>, sender: watch::Sender<Vec<SocketAddr>>) {
    let mut has_complained = false;
    while !seeds.is_empty() {
        let mut addresses = Vec::new();
        for seed in &seeds {
            match seeds::resolve(seed).await {
                Ok(found) => addresses.extend(found),
                Err(error) if !std::mem::replace(&mut has_complained, true) => {
                    tracing::warn!("cannot resolve --peer {seed}: {error:#}; trying on");
                }
                Err(_) => {}
            }
        }
        sender.send_replace(addresses);
        sleep(RESOLVE_INTERVAL).await;
    }
}

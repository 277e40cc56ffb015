//! Gives the membership its socket, its clock and its file.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::bail;
use oklog_common::codec::{Malformed, Put};
use oklog_common::file_format::{FileError, FileFormat};
use oklog_common::id::NodeId;
use tokio::net::UdpSocket;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;

use super::balance::should_shed;
use super::knowledge::Knowledge;
use super::membership::Membership;
use super::{Roster, seeds};
use crate::node::Node;

const MEMBERS_FORMAT: FileFormat = FileFormat { magic: *b"OKLM", version: 1 };
/// Starts each datagram, before the cluster's name and whether it is sealed. The last byte is the version.
const DATAGRAM_MAGIC: &[u8; 4] = b"OKG\x01";
const TICK: Duration = Duration::from_millis(250);
const SEEK_INTERVAL: Duration = Duration::from_secs(1);
const RESOLVE_INTERVAL: Duration = Duration::from_secs(5);
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(60);
/// The load is averaged over about this long.
const LOAD_MEMORY: Duration = Duration::from_secs(3);

pub(crate) struct Gossip {
    node: Arc<Node>,
    /// A lone node whose usual port is taken does without.
    socket: Option<UdpSocket>,
    membership: Membership,
    prefix: Vec<u8>,
    members_path: PathBuf,
    /// What the file says, without the facts that change all the time.
    saved: String,
    started: Instant,
    load: Load,
    complained_at: Option<Instant>,
}

struct Load {
    bytes_per_second: f64,
    total: u64,
    measured_at: Instant,
}

impl Gossip {
    /// From here on the node knows the members that it remembers, and that they are missing.
    pub(crate) fn new(
        node: Arc<Node>,
        socket: Option<UdpSocket>,
        folder: &Path,
    ) -> anyhow::Result<Self> {
        let members_path = folder.join("MEMBERS");
        let decode = |reader: &mut oklog_common::codec::Reader<'_>| {
            postcard::from_bytes::<Knowledge>(reader.rest())
                .map_err(|_| Malformed("its members cannot be read"))
        };
        let knowledge =
            match MEMBERS_FORMAT.read_state(&*node.environment.disk, &members_path, decode) {
                Ok(knowledge) => knowledge,
                Err(FileError::Missing) => Knowledge::default(),
                Err(error @ FileError::Damaged(_)) => {
                    tracing::warn!(
                        "{}: {error}; the members are learnt anew",
                        members_path.display()
                    );
                    Knowledge::default()
                }
                Err(error) => bail!("{}: {error}", members_path.display()),
            };
        let mut prefix = DATAGRAM_MAGIC.to_vec();
        prefix.put_blob(node.cluster.settings.name.as_bytes());
        prefix.put_u8(node.access.cluster_key.proof().is_some().into());
        let started = Instant::now();
        let mut gossip = Self {
            membership: Membership::new(node.facts(), knowledge, NodeId::random().to_bits()),
            node,
            socket,
            prefix,
            members_path,
            saved: String::new(),
            started,
            load: Load { bytes_per_second: 0.0, total: 0, measured_at: started },
            complained_at: None,
        };
        gossip.refresh(false);
        Ok(gossip)
    }

    /// On `stop`, says its last facts and leaves.
    pub(crate) async fn run(mut self, stop: CancellationToken) {
        let (seed_sender, seeds) = watch::channel(Vec::new());
        let node = Arc::clone(&self.node);
        let resolving =
            tokio::spawn(resolve_seeds(node.cluster.settings.peers.clone(), seed_sender));
        stop.run_until_cancelled(self.serve(&node, seeds)).await;
        resolving.abort();
        self.refresh(true);
        self.membership.leave();
        self.send().await;
    }

    async fn serve(&mut self, node: &Node, mut seeds: watch::Receiver<Vec<SocketAddr>>) {
        let (mut buffer, mut tick_at, mut seek_at) = (vec![0; 2048], self.started, self.started);
        loop {
            let now = Instant::now();
            if now >= tick_at {
                self.refresh(false);
                self.save().await;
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
                () = node.cluster.has_news.notified() => self.refresh(true),
                Ok(()) = seeds.changed() => seek_at = now,
            }
        }
    }

    fn receive(&mut self, datagram: &[u8], from: SocketAddr) {
        if let Some(bytes) = self.node.access.cluster_key.open(&self.prefix, datagram) {
            self.membership.receive(&bytes, self.started.elapsed());
        } else if self.complained_at.is_none_or(|at| at.elapsed() >= COMPLAINT_INTERVAL) {
            self.complained_at = Some(Instant::now());
            let name = &self.node.cluster.settings.name;
            tracing::warn!(
                "turning away {from}, which is not of the cluster {name:?}; check its --cluster.name, --cluster.secret-file and --peer"
            );
        }
    }

    async fn send(&mut self) {
        for datagram in self.membership.take_outbox() {
            if let Some(socket) = &self.socket
                && let Some(sealed) =
                    self.node.access.cluster_key.seal(&self.prefix, datagram.bytes.to_vec())
            {
                // SWIM expects datagrams to be lost.
                let _ = socket.send_to(&sealed, datagram.to).await;
            }
        }
    }

    /// Renews this node's facts, and the roster.
    fn refresh(&mut self, is_urgent: bool) {
        let cluster = &self.node.cluster;
        std::mem::take(&mut *cluster.to_forget.lock())
            .into_iter()
            .for_each(|node| self.membership.forget(node));
        let mut facts = self.node.facts();
        let before = cluster.roster();
        let is_shedding = should_shed(&before, cluster.settings.shed_above_bytes);
        let has_switched = cluster.is_shedding.swap(is_shedding, Ordering::Relaxed) != is_shedding;
        if let Some(ingest) = &mut facts.ingest {
            ingest.bytes_per_second =
                self.load.measure(self.node.environment.metrics.bytes_written.get());
            ingest.is_shedding = is_shedding;
        }
        let now = self.started.elapsed();
        self.membership.update(facts, is_urgent || has_switched, now);
        let settings = &cluster.settings;
        let roster =
            self.membership.roster(settings.replication_factor, !settings.peers.is_empty(), now);
        log_changes(&before, &roster);
        cluster.peers.learn_names(&roster);
        self.node.environment.metrics.cluster_size.set(roster.peers().count() as i64 + 1);
        *cluster.roster.lock() = Arc::new(roster);
    }

    /// Writes the members when there is something new that matters after a restart.
    async fn save(&mut self) {
        let knowledge = self.membership.knowledge();
        let lasting = knowledge.facts.values().map(|facts| {
            let store = facts.store.as_ref().map(|store| (&store.coverage, store.is_drained));
            (facts.node, facts.gossip, facts.ingest.map(|ingest| ingest.is_drained), store)
        });
        let lasting = format!("{:?}", lasting.collect::<Vec<_>>());
        let is_alone = knowledge.facts.len() <= 1 && self.saved.is_empty();
        let Some(payload) =
            postcard::to_stdvec(&knowledge).ok().filter(|_| lasting != self.saved && !is_alone)
        else {
            return;
        };
        let (disk, path) = (Arc::clone(&self.node.environment.disk), self.members_path.clone());
        // On a full disk it is tried again at the next tick.
        if let Ok(Ok(())) =
            tokio::task::spawn_blocking(move || MEMBERS_FORMAT.write_state(&*disk, &path, &payload))
                .await
        {
            self.saved = lasting;
        }
    }
}

impl Load {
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

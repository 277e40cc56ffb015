//! A cluster of real nodes in one process, on disks and a network in memory.
//!
//! The nodes run no workers. Each step of a case does one round of a worker's job, so the case
//! alone decides what happens when. Rosters lag, as gossip does, until a step publishes them.
//!
//! A seed fixes the steps and the faults. Nodes still draw their own IDs, and choose at random where
//! a copy goes, so a failing case may need a few runs to fail again.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use oklog_common::api::{Breakdown, Mode};
use oklog_common::disk::FolderLock;
use oklog_common::frame::Frame;
use oklog_common::id::RecordId;
use oklog_common::query::{Page, Query};
use oklog_common::record::Record;
use oklog_common::time::{Clock, UnixMillis};
use oklog_query::Grouping;
use oklog_query::answer::Order;
use oklog_testkit::{Fault, PowerDisk};
use parking_lot::Mutex;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use tempfile::TempDir;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::batches::{Sender, records_in};
use super::network::Network;
use super::{SMALL, TestClock, TestNode};
use crate::api::api_routes;
use crate::base::access::Access;
use crate::base::environment::Environment;
use crate::base::facts::{Facts, StoreFacts};
use crate::base::settings::{Role, ServerSettings};
use crate::base::workload::Level;
use crate::engine::scan::{Criteria, Scanner};
use crate::node::{Foundation, Node};
use crate::services::query::{Admission, Analysis, Search};
use crate::services::repair::{RepairScheduler, Thoroughness};
use crate::state::folders::Folders;
use crate::state::membership::{Advertised, Member, Roster};

use proptest::prelude::*;

const ROLES: [Role; 5] = [Role::Ingest, Role::IngestStore, Role::Store, Role::Store, Role::Store];
const COPIES: usize = 2;

/// Each `usize` is the number of a node. A step for a node that cannot do it does nothing.
#[derive(Clone, Debug)]
enum Step {
    Append {
        node: usize,
        records: u32,
    },
    /// An agent missed an acknowledgement, and sends its last batch again.
    Resend(usize),
    Pull(usize),
    /// The power fails at that change to the store's disk.
    PullAndDie {
        node: usize,
        changes: u32,
    },
    Repair(usize),
    Compact(usize),
    Search(usize),
    Kill(usize),
    /// A store's disk is lost for good. A case has one such loss at most.
    Destroy(usize),
    RestartAll,
    Gossip,
}

fn any_step() -> impl Strategy<Value = Step> {
    let (node, ingester, store) = (|| 0..ROLES.len(), || 0..2usize, || 1..ROLES.len());
    prop_oneof![
        6 => (ingester(), 1..40u32).prop_map(|(node, records)| Step::Append { node, records }),
        1 => ingester().prop_map(Step::Resend),
        6 => store().prop_map(Step::Pull),
        1 => (store(), 0..12u32).prop_map(|(node, changes)| Step::PullAndDie { node, changes }),
        3 => store().prop_map(Step::Repair),
        1 => store().prop_map(Step::Compact),
        12 => node().prop_map(Step::Search),
        2 => node().prop_map(Step::Kill),
        1 => (2..ROLES.len()).prop_map(Step::Destroy),
        3 => Just(Step::RestartAll),
        3 => Just(Step::Gossip),
    ]
}

/// One machine, and the process on it if that is running.
struct Host {
    settings: ServerSettings,
    address: SocketAddr,
    disk: PowerDisk,
    running: Option<SimulatedNode>,
    /// What the others last heard of it.
    gossiped: Option<Facts>,
    is_destroyed: bool,
    _folder: TempDir,
}

struct SimulatedNode {
    node: Node,
    scheduler: Option<RepairScheduler>,
}

/// What the searches of all cases have met. It shows that the cases are not too easy.
#[derive(Debug, Default)]
struct Exercised {
    complete_without_a_node: u64,
    partial: u64,
    network_faults: u64,
    repair_copies: u64,
}

struct World<'a> {
    hosts: Vec<Host>,
    network: Network,
    clock: Arc<TestClock>,
    sender: Sender,
    last_batch: Option<Frame>,
    acknowledged: BTreeMap<RecordId, Record>,
    exercised: &'a mut Exercised,
}

impl Host {
    fn new(number: usize) -> Self {
        let folder = TempDir::new().unwrap();
        let mut settings = ServerSettings::new(folder.path());
        settings.role = ROLES[number];
        settings.ingest.flush_age = Duration::from_secs(3600);
        // No step then waits for time to pass.
        (settings.ingest.pending_timeout, settings.store.target_age) = Default::default();
        settings.cluster.repair_bytes_per_second = u64::MAX;
        settings.cluster.replication_factor = Some(COPIES as u8);
        settings.access.allow_anonymous = true;
        Self {
            settings,
            address: ([127, 0, 0, 1], number as u16).into(),
            disk: PowerDisk::default(),
            running: None,
            gossiped: None,
            is_destroyed: false,
            _folder: folder,
        }
    }

    fn start(&mut self, network: &Network, clock: Arc<TestClock>) {
        let environment =
            Environment::new(&self.settings, Arc::new(self.disk.clone()), clock).unwrap();
        let foundation = Foundation {
            folders: Folders::open(&self.settings, &environment).unwrap(),
            environment,
            access: Arc::new(Access::new(&self.settings).unwrap()),
            advertised: Advertised { gossip: self.address, api: self.address },
            layout: SMALL,
        };
        let port = Box::new(network.port(self.address.port()));
        let node = Node::new(&self.settings, foundation, |_, _| Ok(port)).unwrap();
        node.cluster.note_started();
        network.listen(self.address, api_routes(&node.api));
        let scheduler = node.api.repairer.clone().map(RepairScheduler::new);
        self.running = Some(SimulatedNode { node, scheduler });
    }

    /// Cuts the power, which loses whatever is not synced.
    async fn kill(&mut self, network: &Network, rng: &mut fastrand::Rng) {
        let Some(SimulatedNode { node, scheduler }) = self.running.take() else { return };
        self.disk.plan(Fault::PowerCut, 0);
        network.unplug(self.address);
        node.environment.shutdown.requests.cancel();
        node.folders.ingester.iter().for_each(|ingester| ingester.close());
        drop((node, scheduler));
        // Work that was under way keeps the folders locked until it has failed.
        for folder in [&self.settings.ingest.path, &self.settings.store.path] {
            while folder.exists() && FolderLock::acquire(folder).is_err() {
                tokio::task::yield_now().await;
            }
        }
        self.disk.restart(rng);
    }
}

impl<'a> World<'a> {
    async fn new(seed: u64, exercised: &'a mut Exercised) -> Self {
        let mut world = Self {
            hosts: (0..ROLES.len()).map(Host::new).collect(),
            network: Network::with_seed(seed),
            clock: TestClock::new(),
            sender: Sender::new(seed),
            last_batch: None,
            acknowledged: BTreeMap::new(),
            exercised,
        };
        world.restart_all().await;
        world
    }

    fn node(&self, number: usize) -> Option<&Node> {
        self.hosts[number].running.as_ref().map(|running| &running.node)
    }

    fn nodes(&self) -> impl Iterator<Item = &Node> {
        (0..ROLES.len()).filter_map(|number| self.node(number))
    }

    async fn take(&mut self, step: Step) -> Option<()> {
        self.clock.pass(Duration::from_secs(2));
        match step {
            Step::Append { node, records } => {
                let frame = self.sender.batch(records, 0..1000, self.clock.now());
                self.append(node, frame).await?;
            }
            Step::Resend(node) => self.append(node, self.last_batch.clone()?).await?,
            Step::Pull(node) => self.pull(node).await?,
            Step::PullAndDie { node, changes } => {
                let disk = self.node(node).map(|_| self.hosts[node].disk.clone())?;
                disk.plan(Fault::PowerCut, changes);
                let power_fails = async {
                    while !disk.has_struck() {
                        sleep(Duration::from_millis(1)).await;
                    }
                };
                tokio::select! { _ = self.pull(node) => {} () = power_fails => {} }
                self.kill(node).await;
            }
            Step::Repair(node) => self.repair(node).await?,
            Step::Compact(node) => {
                self.clock.pass(self.hosts[node].settings.store.settle_after);
                let compactor = self.node(node)?.compactor.as_ref()?;
                while compactor.step().unwrap() {}
            }
            Step::Search(node) => _ = self.check_search(node).await?,
            Step::Kill(node) => self.kill(node).await,
            Step::Destroy(node) => {
                self.hosts[node].is_destroyed |= self.hosts.iter().all(|host| !host.is_destroyed);
                self.kill(node).await;
            }
            Step::RestartAll => self.restart_all().await,
            Step::Gossip => self.gossip().await,
        }
        Some(())
    }

    async fn append(&mut self, node: usize, frame: Frame) -> Option<()> {
        let ingester = self.node(node)?.folders.ingester.as_ref()?;
        ingester.append(&frame, Mode::Durable).unwrap().wait().await.unwrap();
        ingester.flush_now();
        self.acknowledged.extend(records_in(&frame).into_iter().map(|record| (record.id, record)));
        self.last_batch = Some(frame);
        Some(())
    }

    async fn pull(&self, node: usize) -> Option<()> {
        let (node, stores) =
            (self.node(node)?, self.nodes().filter(|node| node.folders.store.is_some()).count());
        // Without these, the pull would wait for another step.
        (self.has_backlog() && stores >= COPIES && node.cluster.roster().stall().is_none())
            .then_some(())?;
        node.puller.as_ref()?.pull_once(&CancellationToken::new()).await.ok().map(drop)
    }

    fn has_backlog(&self) -> bool {
        self.nodes().any(|node| !node.folders.ingest_views().is_empty())
    }

    async fn repair(&mut self, node: usize) -> Option<()> {
        let outcome =
            self.node(node)?.api.repairer.as_ref()?.run(Thoroughness::Copies, &|_| {}).await;
        self.exercised.repair_copies += outcome.progress.copied_segments;
        Some(())
    }

    async fn kill(&mut self, node: usize) {
        self.hosts[node].kill(&self.network, &mut self.sender.rng).await;
    }

    async fn restart_all(&mut self) {
        for host in
            self.hosts.iter_mut().filter(|host| host.running.is_none() && !host.is_destroyed)
        {
            host.start(&self.network, self.clock.clone());
        }
        self.gossip().await;
    }

    /// Gives every node the present facts of the living, and the last known ones of the dead.
    async fn gossip(&mut self) {
        // The second round spreads what the stores have concluded from the first.
        for _ in 0..2 {
            let mut members = Vec::new();
            for host in &mut self.hosts {
                let present = host.running.as_ref().map(|running| running.node.own_facts.current());
                let down_for = present.is_none().then_some(Duration::from_secs(60));
                host.gossiped = present.or(host.gossiped.take());
                members.extend(host.gossiped.clone().map(|facts| Member {
                    facts,
                    down_for,
                    replaced_for: None,
                }));
            }
            for host in &mut self.hosts {
                let Some(SimulatedNode { node, scheduler }) = &mut host.running else { continue };
                let mut members = members.clone();
                let own = members.iter().position(|member| member.facts.api == host.address);
                members.swap(0, own.unwrap());
                node.cluster.publish(Arc::new(Roster::new(
                    members,
                    Vec::new(),
                    Some(COPIES as u8),
                    false,
                )));
                scheduler.iter_mut().for_each(|scheduler| _ = scheduler.follow_roster());
            }
        }
        join_all(self.nodes().map(|node| node.peers.ask_releases())).await;
        self.nodes().flat_map(|node| &node.format_chooser).for_each(|chooser| chooser.choose());
    }

    /// Checks a search, a count and groups against the model. Returns whether all were complete.
    async fn check_search(&mut self, node: usize) -> Option<bool> {
        let (query, criteria) =
            (&self.node(node)?.api.query, Criteria::new(&Query::default(), &[]).unwrap());
        let start = async || query.start(Arc::default(), Admission::Immediate).await.unwrap();
        let counting = Arc::clone(&criteria);
        let count = move |search: &Search| {
            search.statistics(&counting, Breakdown::default(), UnixMillis::MIN, None)
        };
        let counted = start().await.run(count).await.unwrap();
        let grouping = Arc::clone(&criteria);
        let group = move |search: &Search| {
            let (criteria, progress) = (&grouping, &mut drop);
            let by = vec!["trace".parse().unwrap()];
            Analysis { search, criteria, now: UnixMillis::MIN, limit: usize::MAX, progress }
                .top(&Grouping { by, ..Grouping::default() }, &Order::default())
        };
        let grouped = start().await.run(group).await.unwrap();
        let find = move |search: &Search| {
            let mut found = Vec::new();
            (search.records(&criteria, Page::default(), &mut found), found)
        };
        let (summary, found) = start().await.run(find).await.unwrap();

        let expected = self.acknowledged.len();
        assert!(
            found.is_sorted_by(|a: &Record, b| a.id < b.id),
            "a record is repeated or out of order"
        );
        assert!(
            found.iter().all(|record| self.acknowledged.get(&record.id) == Some(record)),
            "a record was never sent"
        );
        assert!(
            !summary.complete || found.len() == expected,
            "{} of {expected} records are called complete: {summary:?}",
            found.len()
        );
        assert!(counted.matches <= expected as u64, "a record is counted twice");
        assert!(
            !counted.summary.complete || counted.matches == expected as u64,
            "{counted:?} is called complete"
        );
        // Each record has a trace ID of its own.
        assert!(grouped.rows.iter().all(|row| row.count == 1), "a record is grouped twice");
        assert!(
            !grouped.summary.search.complete || grouped.rows.len() == expected,
            "{} of {expected} groups are called complete",
            grouped.rows.len()
        );
        self.exercised.partial += u64::from(!summary.complete);
        self.exercised.complete_without_a_node +=
            u64::from(summary.complete && !summary.nodes_missing.is_empty());
        Some(summary.complete && counted.summary.complete && grouped.summary.search.complete)
    }

    /// Does what an operator must do if the destroyed store last said that a segment may have had no
    /// other copy, as after a repair whose peers did not answer. Answers are rightly partial until then.
    fn forget_doubtful_loss(&mut self) {
        for host in self.hosts.iter_mut().filter(|host| host.is_destroyed) {
            let is_short = |store: &StoreFacts| usize::from(store.coverage.fewest_copies) < COPIES;
            host.gossiped.take_if(|facts| facts.store.as_ref().is_some_and(is_short));
        }
    }

    /// Ends all faults. The cluster must then give complete answers, and have every record on enough stores.
    async fn heal(&mut self) {
        self.network.set_fault_percent(0);
        self.forget_doubtful_loss();
        self.restart_all().await;
        for _ in 0..1000 {
            self.pull(1).await;
        }
        assert!(!self.has_backlog(), "the backlog is never taken");
        for node in 0..ROLES.len() {
            self.take(Step::Repair(node)).await;
            self.gossip().await;
        }
        for node in 0..ROLES.len() {
            assert_ne!(self.check_search(node).await, Some(false), "node {node} is still partial");
        }
        let (scanner, mut copies) =
            (Scanner::new(Level::default()).unwrap(), BTreeMap::<_, usize>::new());
        for node in self.nodes() {
            let search = Search::local(
                scanner.start(Arc::default(), None),
                node.api.status.local.snapshot(),
                Arc::clone(&node.environment.metrics),
            );
            TestNode::finish(search, "")
                .iter()
                .for_each(|record| *copies.entry(record.id).or_default() += 1);
        }
        assert!(
            self.acknowledged.keys().all(|id| copies.get(id) >= Some(&COPIES)),
            "a record is short of copies"
        );
    }
}

async fn run_case(seed: u64, fault_percent: u64, steps: Vec<Step>, exercised: &mut Exercised) {
    let mut world = World::new(seed, exercised).await;
    world.network.set_fault_percent(fault_percent);
    for step in steps {
        world.take(step).await;
    }
    world.heal().await;
    world.exercised.network_faults += world.network.faults();
    for node in 0..ROLES.len() {
        world.kill(node).await;
    }
}

/// `PROPTEST_CASES` and `PROPTEST_RNG_SEED` choose other cases.
#[test]
fn no_answer_is_falsely_complete_and_no_record_is_lost_while_replies_and_nodes_are() {
    let mut config =
        Config { failure_persistence: None, max_shrink_iters: 200, ..Config::default() };
    if std::env::var_os("PROPTEST_CASES").is_none() {
        config.cases = 16;
    }
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(1);
    }
    let (runtime, exercised) =
        (tokio::runtime::Runtime::new().unwrap(), Mutex::new(Exercised::default()));
    let cases = (0..1u64 << 32, 0..15u64, proptest::collection::vec(any_step(), 0..120));
    let outcome = TestRunner::new(config).run(&cases, |(seed, fault_percent, steps)| {
        runtime.block_on(run_case(seed, fault_percent, steps, &mut exercised.lock()));
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("{failure}"));
    let met = exercised.into_inner();
    let counts = [met.complete_without_a_node, met.partial, met.network_faults, met.repair_copies];
    assert!(counts.into_iter().all(|count| count >= 5), "{met:?}");
}

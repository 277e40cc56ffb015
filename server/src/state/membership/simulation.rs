//! Runs the real membership, shedding and placement logic for 200 nodes on a simulated lossy
//! network.

use std::net::SocketAddr;
use std::time::Duration;

use oklog_common::id::NodeId;

use super::balance::{by_emptiness, should_shed};
use super::knowledge::Knowledge;
use super::roster::Roster;
use super::swim::Membership;
use crate::base::facts::{Facts, IngestFacts, StoreFacts};

const NODES: usize = 200;
const STEP: Duration = Duration::from_millis(100);
const STEPS_PER_SECOND: usize = 10;
const AGENTS: usize = 20_000;
const AGENT_BYTES_PER_SECOND: u64 = 10_000;
const SEGMENT_BYTES: u64 = 30 << 20;

struct Simulated {
    membership: Membership,
    facts: Facts,
    roster: Roster,
    agents: usize,
}

struct World {
    nodes: Vec<Simulated>,
    rng: fastrand::Rng,
    now: Duration,
    /// Nodes numbered below this are cut off from the rest.
    partition: usize,
}

fn address(number: usize) -> SocketAddr {
    ([127, 0, 0, 1], number as u16).into()
}

impl World {
    /// A tenth of the nodes have half of the agents, and half of the stores are empty.
    fn new(nodes: usize, seed: u64) -> Self {
        let node = |number: usize| {
            let stored_bytes = if number.is_multiple_of(2) { 0 } else { 40 * SEGMENT_BYTES };
            let facts = Facts {
                tls_name: None,
                lineage: None,
                node: NodeId::from_bits(number as u64),
                version: 1,
                clock: Default::default(),
                gossip: address(number),
                api: address(number),
                ingest: Some(IngestFacts::default()),
                store: Some(StoreFacts { stored_bytes, ..StoreFacts::default() }),
            };
            Simulated {
                membership: Membership::new(
                    facts.clone(),
                    Knowledge::default(),
                    seed + number as u64,
                ),
                roster: Roster::alone(facts.clone(), None, true),
                facts,
                agents: AGENTS
                    / 2
                    / if number < NODES / 10 { NODES / 10 } else { NODES - NODES / 10 },
            }
        };
        Self {
            nodes: (0..nodes).map(node).collect(),
            rng: fastrand::Rng::with_seed(seed),
            now: Duration::ZERO,
            partition: 0,
        }
    }

    fn run_second(&mut self) {
        for _ in 0..STEPS_PER_SECOND {
            self.now += STEP;
            for from in 0..self.nodes.len() {
                self.nodes[from].membership.run_timers(self.now);
                for datagram in self.nodes[from].membership.take_outbox() {
                    let to = usize::from(datagram.to.port());
                    if (from < self.partition) == (to < self.partition) && self.rng.u8(..100) > 0 {
                        self.nodes[to].membership.receive(&datagram.bytes, self.now);
                    }
                }
            }
        }
        for node in &mut self.nodes {
            let is_shedding = should_shed(&node.roster, 0);
            let ingest = node.facts.ingest.as_mut().unwrap();
            let has_switched =
                std::mem::replace(&mut ingest.is_shedding, is_shedding) != is_shedding;
            ingest.bytes_per_second = node.agents as u64 * AGENT_BYTES_PER_SECOND;
            node.membership.update(node.facts.clone(), has_switched, self.now);
            node.membership.seek(&[address(0)]);
            node.roster = node.membership.roster(None, true, self.now);
        }
    }

    fn run_until(
        &mut self,
        what: &str,
        most_seconds: u32,
        mut holds: impl FnMut(&mut Self) -> bool,
    ) {
        for _ in 0..most_seconds {
            self.run_second();
            if holds(self) {
                return;
            }
        }
        panic!("not within {most_seconds} s: {what}");
    }

    fn is_whole(&self) -> bool {
        self.nodes.iter().all(|node| node.roster.peers().count() == self.nodes.len() - 1)
    }

    /// Moves some agents from each shedding node to random nodes, and has every node place one
    /// segment. Returns how many nodes are shedding.
    fn move_load(&mut self) -> usize {
        let shedders: Vec<_> =
            (0..NODES).filter(|&n| self.nodes[n].facts.ingest.unwrap().is_shedding).collect();
        for &shedder in &shedders {
            for _ in 0..self.nodes[shedder].agents / 8 {
                self.nodes[shedder].agents -= 1;
                self.nodes[self.rng.usize(..NODES)].agents += 1;
            }
        }
        for from in 0..NODES {
            let chosen =
                by_emptiness(self.nodes[from].roster.open_stores(), &mut self.rng)[0].node();
            self.nodes[chosen.to_bits() as usize].facts.store.as_mut().unwrap().stored_bytes +=
                SEGMENT_BYTES;
        }
        shedders.len()
    }

    /// Returns the bytes on the stores that began empty, divided by the bytes on the other stores.
    fn new_to_old_ratio(&self) -> f64 {
        let held = |first| {
            self.nodes
                .iter()
                .skip(first)
                .step_by(2)
                .map(|n| n.facts.store.as_ref().unwrap().stored_bytes)
                .sum::<u64>()
        };
        held(0) as f64 / held(1) as f64
    }
}

#[test]
fn two_hundred_nodes_converge_balance_and_merge_again_after_a_partition() {
    let mut world = World::new(NODES, 1);
    world.run_until("every node knows every other", 90, |world| world.is_whole());

    world.run_until("the load and the disks are even", 120, |world| {
        let shedders = world.move_load();
        assert!(shedders <= NODES / 8, "{shedders} shed at once");
        let heaviest = world.nodes.iter().map(|node| node.agents).max().unwrap();
        shedders == 0 && heaviest <= AGENTS / NODES * 8 / 5 && world.new_to_old_ratio() > 0.7
    });

    world.partition = 20;
    world.run_until("the many miss the few", 90, |world| {
        world.nodes[20..].iter().all(|node| node.roster.peers().count() < NODES - 20)
    });
    assert!(!world.nodes[0].roster.absence(&Default::default()).problems.is_empty());
    world.partition = 0;
    world.run_until("the two sides are one again", 120, |world| world.is_whole());
}

#[test]
fn a_wiped_node_takes_the_place_of_one_that_was_ahead_of_its_clock() {
    for (seed, seconds_away) in [0, 2, 20].into_iter().enumerate() {
        let mut world = World::new(4, seed as u64);
        let start_anew = |node: &mut Simulated, id, version| {
            node.facts = Facts { node: NodeId::from_bits(id), version, ..node.facts.clone() };
            node.membership = Membership::new(node.facts.clone(), Knowledge::default(), id);
        };
        start_anew(&mut world.nodes[3], 3, 3_600_000);
        world.nodes[3].facts.version = 99_000_000;
        world.run_until("all know each other", 30, |world| world.is_whole());
        world.partition = 3;
        (0..seconds_away).for_each(|_| world.run_second());
        world.partition = 0;
        start_anew(&mut world.nodes[3], 33, 1);
        world.run_until("all know the new node", 30, |world| {
            let knows_it =
                |node: &Simulated| node.roster.peers().any(|peer| peer.node().to_bits() == 33);
            world.is_whole() && world.nodes[..3].iter().all(knows_it)
        });
    }
}

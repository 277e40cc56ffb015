//! Spreads the load: which ingesters send agents away, and which stores get the next copy.

use oklog_common::id::NodeId;

use super::roster::{Member, Roster};
use crate::base::facts::IngestFacts;

/// An ingester starts shedding at this multiple of the mean load, and stops at the lower one.
const SHED_ABOVE: f64 = 1.5;
const SHED_UNTIL: f64 = 1.15;
/// At most one in this many ingesters sheds at a time, rounded up so that one always may.
const ONE_SHEDDER_IN: usize = 10;
/// Differences in stored size below about this hardly matter.
const SMALL_STORE_BYTES: f64 = (1u64 << 20) as f64;

/// Whether this node should shed load now. It never does below `floor` bytes a second.
pub(super) fn should_shed(roster: &Roster, floor: u64) -> bool {
    let Some(own) = roster.own().facts.ingest else { return false };
    let ingesters = roster
        .peers()
        .filter(|member| member.is_ingester())
        .filter_map(|member| member.facts.ingest);
    let others: Vec<_> = ingesters.filter(|ingest| !ingest.is_unwritable).collect();
    let total: u64 = others.iter().map(|other| other.bytes_per_second).sum();
    let mean = (total + own.bytes_per_second) as f64 / (others.len() + 1) as f64;
    // Only the most loaded ingesters shed. Those that are already shedding rank ahead too, because
    // gossip reports loads with a delay.
    let places = (others.len() + 1).div_ceil(ONE_SHEDDER_IN);
    let is_ahead = |other: &&IngestFacts| {
        other.bytes_per_second > own.bytes_per_second || (other.is_shedding && !own.is_shedding)
    };
    own.bytes_per_second >= floor
        && own.bytes_per_second as f64
            > mean * if own.is_shedding { SHED_UNTIL } else { SHED_ABOVE }
        && others.iter().filter(is_ahead).count() < places
}

/// Returns the stores in a random order in which emptier ones tend to come first.
pub(crate) fn by_emptiness<'a>(
    stores: impl Iterator<Item = &'a Member>,
    rng: &mut fastrand::Rng,
) -> Vec<&'a Member> {
    let size = |member: &Member| member.store().map_or(0.0, |store| store.stored_bytes as f64);
    let mut stores: Vec<_> = stores.collect();
    let mean = stores.iter().map(|member| size(member)).sum::<f64>() / stores.len().max(1) as f64;
    // A weighted shuffle: sort by exponentially distributed keys that scale with size. Adding the
    // mean size keeps a new, empty store from getting every segment.
    let mut wait = |member: &Member| {
        -(1.0 - rng.f64()).ln() * (size(member) + mean + SMALL_STORE_BYTES).powi(3)
    };
    stores.sort_by_cached_key(|member| wait(member).to_bits());
    stores
}

/// Returns how many of `nodes` come before `node` for the job that `key` names, by rendezvous
/// hashing. Every node computes the same order, and a node that joins or leaves does not change the
/// order of the others.
pub(crate) fn rendezvous_rank(node: NodeId, nodes: &[NodeId], key: u64) -> usize {
    let score = |node: NodeId| {
        (xxhash_rust::xxh3::xxh3_64_with_seed(&node.to_bits().to_le_bytes(), key), node)
    };
    nodes.iter().filter(|&&other| score(other) > score(node)).count()
}

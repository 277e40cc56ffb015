//! Spreads the load: which ingesters send agents away, and which stores get the next copy.

use oklog_common::id::NodeId;

use super::roster::{Member, Roster};

/// An ingester starts shedding at this multiple of the mean load, and stops at the lower one.
const SHED_ABOVE: f64 = 1.5;
const SHED_UNTIL: f64 = 1.15;
/// At most one in this many ingesters sheds at a time, and always at least one may.
const ONE_SHEDDER_IN: usize = 10;
/// Differences in stored size below about this hardly matter.
const SMALL_STORE_BYTES: f64 = (1u64 << 20) as f64;

/// Whether this node should shed now. Below `floor` bytes a second, none does.
pub(super) fn should_shed(roster: &Roster, floor: u64) -> bool {
    let Some(own) = roster.own().facts.ingest else { return false };
    let ingesters = roster
        .peers()
        .filter(|member| member.is_ingester())
        .filter_map(|member| member.facts.ingest);
    let others: Vec<_> = ingesters.filter(|ingest| !ingest.is_unwritable).collect();
    let total: u64 = others.iter().map(|other| other.bytes_per_second).sum();
    let mean = (total + own.bytes_per_second) as f64 / (others.len() + 1) as f64;
    // Rank decides among the overloaded. Those who shed already count too, because ranks are known late.
    let places = (others.len() + 1).div_ceil(ONE_SHEDDER_IN);
    let is_ahead = |other: &&super::IngestFacts| {
        other.bytes_per_second > own.bytes_per_second || (other.is_shedding && !own.is_shedding)
    };
    own.bytes_per_second >= floor
        && own.bytes_per_second as f64
            > mean * if own.is_shedding { SHED_UNTIL } else { SHED_ABOVE }
        && others.iter().filter(is_ahead).count() < places
}

/// The stores in a random order in which emptier ones tend to come first.
pub(crate) fn by_emptiness<'a>(
    stores: impl Iterator<Item = &'a Member>,
    rng: &mut fastrand::Rng,
) -> Vec<&'a Member> {
    let size = |member: &Member| member.store().map_or(0.0, |store| store.stored_bytes as f64);
    let mut stores: Vec<_> = stores.collect();
    let mean = stores.iter().map(|member| size(member)).sum::<f64>() / stores.len().max(1) as f64;
    // A race of exponential waits. The mean in the weight keeps a new store from getting everything.
    let mut wait = |member: &Member| {
        -(1.0 - rng.f64()).ln() * (size(member) + mean + SMALL_STORE_BYTES).powi(3)
    };
    stores.sort_by_cached_key(|member| wait(member).to_bits());
    stores
}

/// How many of `nodes` come before `node` for the job that `lot` names. Every node works out
/// the same order, and a node that comes or goes changes it for no other: rendezvous hashing.
pub(crate) fn place_in_draw(node: NodeId, nodes: &[NodeId], lot: u64) -> usize {
    let score = |node: NodeId| {
        (xxhash_rust::xxh3::xxh3_64_with_seed(&node.to_bits().to_le_bytes(), lot), node)
    };
    nodes.iter().filter(|&&other| score(other) > score(node)).count()
}

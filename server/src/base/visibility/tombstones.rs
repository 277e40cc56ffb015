//! A set of tombstones in canonical form, so that nodes that know the same truncations have the
//! same bytes and digest.

use std::collections::BTreeMap;
use std::fmt;

use oklog_common::codec::{Malformed, Put, Reader};
use oklog_common::file_format::{FileError, FileFormat};
use oklog_common::id::RecordId;
use oklog_common::source::StreamName;
use oklog_common::streams::Target;
use oklog_common::time::UnixMillis;

const STREAM: u8 = 0;
const NAMESPACE: u8 = 1;

/// The record of a truncation: it covers the records that are below both bounds. The bound on
/// arrival means that no sender's clock decides what is lost, and that the stream can be written to
/// again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Tombstone {
    /// The bound on record IDs. [`RecordId::MAX`] covers every ID, as a deletion does.
    pub before: RecordId,
    pub arrived_before: UnixMillis,
}

impl Tombstone {
    pub(crate) fn covers(self, id: RecordId, arrived: UnixMillis) -> bool {
        (id < self.before || self.before == RecordId::MAX) && arrived < self.arrived_before
    }

    fn includes(self, other: Self) -> bool {
        self.before >= other.before && self.arrived_before >= other.arrived_before
    }
}

/// A hash that is equal for equal sets of tombstones. The default is the digest of the empty set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct TombstoneDigest(pub u64);

impl fmt::Display for TombstoneDigest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl std::str::FromStr for TombstoneDigest {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        u64::from_str_radix(text, 16).map(Self)
    }
}

/// The tombstones of each stream and namespace. A tombstone that another includes is dropped, so
/// nightly truncations of a stream leave only one.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Tombstones {
    tombstones: BTreeMap<Target, Vec<Tombstone>>,
    digest: TombstoneDigest,
    reach: UnixMillis,
}

impl Tombstones {
    pub(crate) fn one(target: Target, tombstone: Tombstone) -> Self {
        Self::default().with([(target, tombstone)])
    }

    pub(crate) fn union(&self, other: &Self) -> Self {
        self.clone().with(other.iter().map(|(target, tombstone)| (target.clone(), tombstone)))
    }

    fn with(mut self, tombstones: impl IntoIterator<Item = (Target, Tombstone)>) -> Self {
        for (target, new) in tombstones {
            self.reach = self.reach.max(new.arrived_before);
            let tombstones = self.tombstones.entry(target).or_default();
            if !tombstones.iter().any(|tombstone| tombstone.includes(new)) {
                tombstones.retain(|&tombstone| !new.includes(tombstone));
                tombstones.insert(tombstones.partition_point(|&tombstone| tombstone < new), new);
            }
        }
        if !self.tombstones.is_empty() {
            self.digest = TombstoneDigest(xxhash_rust::xxh3::xxh3_64(&self.encode()));
        }
        self
    }

    pub(crate) fn digest(&self) -> TombstoneDigest {
        self.digest
    }

    /// Returns the arrival time from which no tombstone covers any record.
    pub(crate) fn reach(&self) -> UnixMillis {
        self.reach
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&Target, Tombstone)> {
        self.tombstones.iter().flat_map(|(target, tombstones)| {
            tombstones.iter().map(move |&tombstone| (target, tombstone))
        })
    }

    pub(crate) fn of_stream(&self, stream: &StreamName) -> Vec<Tombstone> {
        if self.tombstones.is_empty() {
            return Vec::new();
        }
        let targets = [Target::Stream(stream.clone()), Target::Namespace(stream.namespace())];
        targets.iter().filter_map(|target| self.tombstones.get(target)).flatten().copied().collect()
    }

    pub(super) fn cover_in_some_stream(&self, id: RecordId, arrived: UnixMillis) -> bool {
        self.iter().any(|(_, tombstone)| tombstone.covers(id, arrived))
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        out.put_len(self.iter().count());
        for (target, tombstone) in self.iter() {
            out.put_u8(if matches!(target, Target::Stream(_)) { STREAM } else { NAMESPACE });
            out.put_blob(target.name().as_bytes());
            out.put_id(tombstone.before);
            out.put_time(tombstone.arrived_before);
        }
        out
    }

    pub(super) fn decode(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let tombstone = |reader: &mut Reader<'_>| {
            let target = match (reader.u8()?, reader.text()?) {
                (STREAM, name) => name.parse().ok().map(Target::Stream),
                (NAMESPACE, name) => name.parse().ok().map(Target::Namespace),
                _ => None,
            };
            let target = target.ok_or(Malformed("a marker names no stream or namespace"))?;
            Ok((target, Tombstone { before: reader.id()?, arrived_before: reader.time()? }))
        };
        Ok(Self::default().with(reader.list(tombstone)?))
    }

    /// Encodes the set as in the `TRUNCATIONS` file.
    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        FORMAT.wrap(&self.encode())
    }

    pub(crate) fn from_bytes(bytes: &[u8]) -> Result<Self, FileError> {
        Ok(Self::decode(&mut FORMAT.open(bytes)?)?)
    }
}

/// The format of the file, of its copy in the archive, and of the sets that nodes exchange.
pub(super) const FORMAT: FileFormat = FileFormat { magic: *b"OKLT", version: 1 };

#[cfg(test)]
mod tests {

    use super::*;

    #[test]
    fn tombstones_in_any_order_give_one_set_that_covers_just_what_they_do() {
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let stream: StreamName = "a/b".parse().unwrap();
            let targets = [
                Target::Stream(stream.clone()),
                Target::Namespace(stream.namespace()),
                Target::Stream("a".parse().unwrap()),
            ];
            let mut random = |_| {
                let tombstone = Tombstone {
                    before: RecordId::from_bits(rng.u128(..6)),
                    arrived_before: UnixMillis::new(rng.u64(..6)),
                };
                (rng.choice(&targets).unwrap().clone(), tombstone)
            };
            let mut all: Vec<_> = (0..8).map(&mut random).collect();
            let tombstones = Tombstones::default().with(all.clone());
            rng.shuffle(&mut all);
            let singly =
                all.iter().map(|(target, tombstone)| Tombstones::one(target.clone(), *tombstone));
            assert_eq!(
                singly.fold(Tombstones::default(), |a, b| a.union(&b)),
                tombstones,
                "seed {seed}"
            );
            assert_eq!(Tombstones::from_bytes(&tombstones.to_bytes()).unwrap(), tombstones);
            for point in 0..36 {
                let covers = |tombstone: &Tombstone| {
                    tombstone
                        .covers(RecordId::from_bits((point / 6).into()), UnixMillis::new(point % 6))
                };
                let expected = all
                    .iter()
                    .any(|(target, tombstone)| *target != targets[2] && covers(tombstone));
                assert_eq!(
                    tombstones.of_stream(&stream).iter().any(covers),
                    expected,
                    "seed {seed}"
                );
            }
        }
    }
}

//! A set of truncations, in the one form that every node arrives at.

use std::collections::BTreeMap;
use std::fmt;

use oklog_common::codec::{Malformed, Put, Reader};
use oklog_common::file_format::FileError;
use oklog_common::id::RecordId;
use oklog_common::source::StreamName;
use oklog_common::streams::Target;
use oklog_common::time::UnixMillis;

use super::FORMAT;

const STREAM: u8 = 0;
const NAMESPACE: u8 = 1;

/// Covers the records that are below both bounds. It goes by arrival, so that
/// no sender's clock decides what is lost, and a stream can be written to again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Cut {
    /// [`RecordId::MAX`] for a deletion.
    pub before: RecordId,
    pub arrived_before: UnixMillis,
}

impl Cut {
    pub(crate) fn covers(self, id: RecordId, arrived: UnixMillis) -> bool {
        (id < self.before || self.before == RecordId::MAX) && arrived < self.arrived_before
    }

    fn includes(self, other: Self) -> bool {
        self.before >= other.before && self.arrived_before >= other.arrived_before
    }
}

/// Equal for equal sets of markers. The default is that of none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Digest(pub u64);

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl std::str::FromStr for Digest {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        u64::from_str_radix(text, 16).map(Self)
    }
}

/// A cut that another includes is dropped, so a nightly truncation leaves one marker.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Markers {
    cuts: BTreeMap<Target, Vec<Cut>>,
    digest: Digest,
    reach: UnixMillis,
}

impl Markers {
    pub(crate) fn one(target: Target, cut: Cut) -> Self {
        Self::default().with([(target, cut)])
    }

    pub(crate) fn union(&self, other: &Self) -> Self {
        self.clone().with(other.iter().map(|(target, cut)| (target.clone(), cut)))
    }

    fn with(mut self, markers: impl IntoIterator<Item = (Target, Cut)>) -> Self {
        for (target, new) in markers {
            self.reach = self.reach.max(new.arrived_before);
            let cuts = self.cuts.entry(target).or_default();
            if !cuts.iter().any(|cut| cut.includes(new)) {
                cuts.retain(|&cut| !new.includes(cut));
                cuts.insert(cuts.partition_point(|&cut| cut < new), new);
            }
        }
        if !self.cuts.is_empty() {
            self.digest = Digest(xxhash_rust::xxh3::xxh3_64(&self.encode()));
        }
        self
    }

    pub(crate) fn digest(&self) -> Digest {
        self.digest
    }

    /// None covers a record that arrives from this time on.
    pub(crate) fn reach(&self) -> UnixMillis {
        self.reach
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&Target, Cut)> {
        self.cuts.iter().flat_map(|(target, cuts)| cuts.iter().map(move |&cut| (target, cut)))
    }

    pub(crate) fn cuts_of(&self, stream: &StreamName) -> Vec<Cut> {
        if self.cuts.is_empty() {
            return Vec::new();
        }
        let targets = [Target::Stream(stream.clone()), Target::Namespace(stream.namespace())];
        targets.iter().filter_map(|target| self.cuts.get(target)).flatten().copied().collect()
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        out.put_len(self.iter().count());
        for (target, cut) in self.iter() {
            out.put_u8(if matches!(target, Target::Stream(_)) { STREAM } else { NAMESPACE });
            out.put_blob(target.name().as_bytes());
            out.put_id(cut.before);
            out.put_time(cut.arrived_before);
        }
        out
    }

    pub(super) fn decode(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let marker = |reader: &mut Reader<'_>| {
            let target = match (reader.u8()?, reader.text()?) {
                (STREAM, name) => name.parse().ok().map(Target::Stream),
                (NAMESPACE, name) => name.parse().ok().map(Target::Namespace),
                _ => None,
            };
            let target = target.ok_or(Malformed("a marker names no stream or namespace"))?;
            Ok((target, Cut { before: reader.id()?, arrived_before: reader.time()? }))
        };
        Ok(Self::default().with(reader.list(marker)?))
    }

    /// As in the file.
    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        FORMAT.wrap(&self.encode())
    }

    pub(crate) fn from_bytes(bytes: &[u8]) -> Result<Self, FileError> {
        Ok(Self::decode(&mut FORMAT.open(bytes)?)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn markers_in_any_order_give_one_set_that_covers_just_what_they_do() {
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let stream: StreamName = "a/b".parse().unwrap();
            let targets = [
                Target::Stream(stream.clone()),
                Target::Namespace(stream.namespace()),
                Target::Stream("a".parse().unwrap()),
            ];
            let mut random = |_| {
                let cut = Cut {
                    before: RecordId::from_bits(rng.u128(..6)),
                    arrived_before: UnixMillis::new(rng.u64(..6)),
                };
                (rng.choice(&targets).unwrap().clone(), cut)
            };
            let mut all: Vec<_> = (0..8).map(&mut random).collect();
            let markers = Markers::default().with(all.clone());
            rng.shuffle(&mut all);
            let singly = all.iter().map(|(target, cut)| Markers::one(target.clone(), *cut));
            assert_eq!(singly.fold(Markers::default(), |a, b| a.union(&b)), markers, "seed {seed}");
            assert_eq!(Markers::from_bytes(&markers.to_bytes()).unwrap(), markers);
            for point in 0..36 {
                let covers = |cut: &Cut| {
                    cut.covers(RecordId::from_bits((point / 6).into()), UnixMillis::new(point % 6))
                };
                let expected = all.iter().any(|(target, cut)| *target != targets[2] && covers(cut));
                assert_eq!(markers.cuts_of(&stream).iter().any(covers), expected, "seed {seed}");
            }
        }
    }
}

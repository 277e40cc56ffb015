//! Which fields some records have, and which values.

use std::collections::BTreeMap;

use foldhash::HashMap;
use oklog_common::codec::{Malformed, Put, Reader};
use serde::{Deserialize, Serialize};

use super::decode_count;
use super::distinct::Distinct;
use crate::api::FieldKind;
use crate::name::FieldName;
use crate::number::{Number, Unit};
use crate::record::Row;

/// The most values that are counted of one field.
const MAX_VALUES: usize = 2048;
/// A longer value is not counted, since nobody would filter on it.
const MAX_VALUE_BYTES: usize = 200;
/// What a value takes in a map that has just grown, beside its text.
const VALUE_BYTES: usize = 64;
const FIELD_BYTES: usize = 512;
/// The standard error of a field's distinct count is 0.8%.
const DISTINCT_BITS: u32 = 14;
const KINDS: [FieldKind; 4] =
    [FieldKind::Text, FieldKind::Number, FieldKind::Duration, FieldKind::Size];

/// How closely a census looks at values.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum CensusDetail {
    /// Values are not read.
    Names,
    /// Values are counted exactly. A field with too many loses them all, and is read no further.
    FewValues,
    /// Each field's kind, distinct count and commonest values are found.
    Full,
}

/// What is known of one field.
#[derive(Clone, Debug, Default)]
pub(crate) struct FieldTally {
    pub records: u64,
    pub values: HashMap<Box<[u8]>, u64>,
    /// The most by which a value's count may be too low. It is 0 if no value was dropped.
    pub error: u64,
    kinds: [u64; KINDS.len()],
    distinct: Distinct<DISTINCT_BITS>,
    value_bytes: usize,
}

impl FieldTally {
    pub(crate) fn kind(&self) -> FieldKind {
        let commonest = KINDS.into_iter().zip(self.kinds).rev().max_by_key(|&(_, count)| count);
        commonest.map_or(FieldKind::Text, |(kind, _)| kind)
    }

    pub(crate) fn distinct(&self) -> u64 {
        self.distinct.count().min(self.records)
    }

    fn memory_bytes(&self) -> usize {
        FIELD_BYTES + self.value_bytes + self.distinct.memory_bytes()
    }

    #[inline]
    fn count(&mut self, value: &[u8], count: u64) {
        match self.values.get_mut(value) {
            Some(known) => *known += count,
            None if value.len() > MAX_VALUE_BYTES => {}
            None => {
                self.values.insert(value.into(), count);
                self.value_bytes += VALUE_BYTES + value.len();
            }
        }
    }

    fn describe(&mut self, value: &[u8]) {
        self.distinct.add(value);
        let kind = match Number::parse(value).map(|number| number.unit) {
            None => FieldKind::Text,
            Some(Unit::None) => FieldKind::Number,
            Some(Unit::Seconds) => FieldKind::Duration,
            Some(Unit::Bytes) => FieldKind::Size,
        };
        self.kinds[kind as usize] += 1;
    }

    /// Keeps at most `kept` of the commonest values.
    fn keep_commonest(&mut self, kept: usize) {
        if self.values.len() <= kept {
            return;
        }
        let mut counts = Vec::from_iter(self.values.values().copied());
        let (_, &mut cut, _) = counts.select_nth_unstable_by(kept, |a, b| b.cmp(a));
        self.values.retain(|_, count| *count > cut);
        self.error += cut;
        self.value_bytes = self.values.keys().map(|value| VALUE_BYTES + value.len()).sum();
    }

    fn limit_values(&mut self, detail: CensusDetail) {
        if detail == CensusDetail::FewValues && (self.values.len() > MAX_VALUES || self.error > 0) {
            self.keep_commonest(0);
            self.values.shrink_to_fit();
        } else if self.values.len() > MAX_VALUES {
            self.keep_commonest(MAX_VALUES / 4);
        }
    }
}

#[derive(Debug)]
pub struct Census {
    detail: CensusDetail,
    positions: BTreeMap<FieldName, usize>,
    tallies: Vec<FieldTally>,
    /// The position of the tally for each slot of the reader's rows.
    by_slot: Vec<Option<usize>>,
    /// Some fields were left out, because there were too many.
    pub(crate) lacks_fields: bool,
}

impl Census {
    pub(super) fn new(detail: CensusDetail) -> Self {
        let (positions, tallies, by_slot) = Default::default();
        Self { detail, positions, tallies, by_slot, lacks_fields: false }
    }

    pub fn detail(&self) -> CensusDetail {
        self.detail
    }

    /// Returns the fields in the order of their names.
    pub(crate) fn fields(&self) -> impl Iterator<Item = (&FieldName, &FieldTally)> {
        self.positions.iter().map(|(name, &position)| (name, &self.tallies[position]))
    }

    pub(crate) fn field(&self, name: &FieldName) -> Option<&FieldTally> {
        self.positions.get(name).map(|&position| &self.tallies[position])
    }

    fn position_of(&mut self, name: &FieldName) -> usize {
        *self.positions.entry(name.clone()).or_insert_with(|| {
            self.tallies.push(FieldTally::default());
            self.tallies.len() - 1
        })
    }

    #[inline]
    pub(super) fn add(&mut self, row: &mut Row) {
        self.lacks_fields |= row.has_unlisted;
        for index in 0..row.listed().len() {
            let slot = row.listed()[index];
            let position = self.by_slot.get(slot.0).copied().flatten().unwrap_or_else(|| {
                self.by_slot.resize(self.by_slot.len().max(slot.0 + 1), None);
                let position = self.position_of(row.name(slot));
                *self.by_slot[slot.0].insert(position)
            });
            let tally = &mut self.tallies[position];
            tally.records += 1;
            if row.is_muted(slot) {
                tally.error = tally.records;
                continue;
            }
            let value = row.at(slot).unwrap_or_default();
            tally.count(value, 1);
            if self.detail == CensusDetail::Full {
                tally.describe(value);
            }
            let is_crowded = tally.values.len() > MAX_VALUES;
            if is_crowded {
                tally.limit_values(self.detail);
            }
            match self.detail {
                CensusDetail::Names => row.mute(slot),
                CensusDetail::FewValues if is_crowded => row.drop_field(slot),
                _ => {}
            }
        }
    }

    pub(super) fn merge(&mut self, other: Self) {
        self.lacks_fields |= other.lacks_fields;
        for (name, theirs) in other.fields() {
            let position = self.position_of(name);
            let own = &mut self.tallies[position];
            (own.records, own.error) = (own.records + theirs.records, own.error + theirs.error);
            own.kinds.iter_mut().zip(theirs.kinds).for_each(|(own, theirs)| *own += theirs);
            own.distinct.merge(&theirs.distinct);
            theirs.values.iter().for_each(|(value, &count)| own.count(value, count));
            own.limit_values(self.detail);
        }
    }

    pub(super) fn memory_bytes(&self) -> usize {
        self.tallies.iter().map(FieldTally::memory_bytes).sum()
    }

    /// Drops the rarer values, and if that is not enough, the rarest fields.
    pub(super) fn shrink_to(&mut self, max_bytes: usize) {
        for kept in [MAX_VALUES / 8, MAX_VALUES / 64] {
            if self.memory_bytes() <= max_bytes {
                return;
            }
            for tally in &mut self.tallies {
                tally.keep_commonest(kept);
                tally.limit_values(self.detail);
                tally.values.shrink_to_fit();
            }
        }
        let (mut all, mut room) = (std::mem::replace(self, Self::new(self.detail)), max_bytes);
        let mut fields = Vec::from_iter(std::mem::take(&mut all.positions));
        fields.sort_by_key(|&(_, position)| std::cmp::Reverse(all.tallies[position].records));
        self.lacks_fields = all.lacks_fields;
        for (name, position) in fields {
            let tally = std::mem::take(&mut all.tallies[position]);
            let Some(left) = room.checked_sub(tally.memory_bytes()) else {
                self.lacks_fields = true;
                break;
            };
            let position = self.position_of(&name);
            (room, self.tallies[position]) = (left, tally);
        }
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.put_u8(self.lacks_fields.into());
        out.put_len(self.positions.len());
        for (name, tally) in self.fields() {
            out.put_blob(name.to_string().as_bytes());
            [tally.records, tally.error]
                .iter()
                .chain(&tally.kinds)
                .for_each(|&n| out.put_varint(n));
            tally.distinct.encode(out);
            out.put_len(tally.values.len());
            for (value, &count) in &tally.values {
                out.put_blob(value);
                out.put_varint(count);
            }
        }
    }

    pub(super) fn decode(detail: CensusDetail, reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let mut census = Self { lacks_fields: reader.u8()? != 0, ..Self::new(detail) };
        for _ in 0..reader.count()? {
            let name = reader.text()?.parse().or(Err(Malformed("a field has no name")))?;
            let position = census.position_of(&name);
            let tally = &mut census.tallies[position];
            for count in [&mut tally.records, &mut tally.error].into_iter().chain(&mut tally.kinds)
            {
                *count = decode_count(reader)?;
            }
            tally.distinct = Distinct::decode(reader)?;
            for _ in 0..reader.count()? {
                tally.count(reader.blob()?, decode_count(reader)?);
            }
        }
        Ok(census)
    }
}

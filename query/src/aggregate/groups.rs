//! Records, grouped by the values of some fields.
//!
//! Memory is bounded by lossy counting. When the state is too large, its smallest groups are
//! dropped, and the most that one of them can have had becomes the state's *error*. A group that
//! appears later may have had that many records before, which it remembers. So a large group is
//! never lost, and one that was there from the start has exact figures.

use std::collections::BTreeMap;
use std::mem::take;
use std::num::NonZeroU64;
use std::sync::Arc;

use foldhash::HashMap;
use oklog_common::codec::{Malformed, Put, Reader};
use oklog_common::id::RecordId;
use oklog_common::time::UnixMillis;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::decode_count;
use super::group::{Group, Interval};
use super::totals::{Measure, Readings, Totals};
use crate::api::{CalcReport, Example, Figure, Figures, Point};
use crate::calc::Calc;
use crate::name::FieldName;
use crate::record::{ConstantId, Row};

/// A longer value is cut, and ends in a hash of the whole, so that groups stay apart.
const MAX_VALUE_BYTES: usize = 2 << 10;
const MAX_EXAMPLE_BYTES: usize = 1 << 10;

/// How records are grouped, and what is computed for each group.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grouping {
    pub by: Vec<FieldName>,
    pub calcs: Vec<Calc>,
    /// The length of the intervals of each group's series. They start at its multiples.
    pub every_ms: Option<NonZeroU64>,
    /// Each group keeps its earliest record.
    pub keeps_examples: bool,
}

/// A record is the earliest of its group so far, so its text is needed.
#[derive(Debug)]
pub struct NeedsText;

#[derive(Debug)]
pub struct Groups {
    grouping: Arc<Grouping>,
    measures: Vec<Measure>,
    readings: Vec<Readings>,
    /// A key has each value's length plus one, or 0 if the record lacks it, and then the value.
    positions: HashMap<Box<[u8]>, usize>,
    groups: Vec<Group>,
    /// The groups of some constant values, which saves hashing them.
    recent: Vec<Option<(ConstantId, usize)>>,
    records: u64,
    /// The most records that a group which is not here can have.
    error: u64,
    memory_bytes: usize,
    key: Vec<u8>,
}

impl Groups {
    pub(super) fn new(grouping: impl Into<Arc<Grouping>>) -> Self {
        let grouping = grouping.into();
        let measures = Measure::all_for(&grouping.calcs);
        let readings = vec![Readings::default(); measures.len()];
        let (positions, groups, records, error, memory_bytes, key) = Default::default();
        let recent = vec![None; 256];
        Self {
            grouping,
            measures,
            readings,
            positions,
            groups,
            recent,
            records,
            error,
            memory_bytes,
            key,
        }
    }

    pub fn grouping(&self) -> &Grouping {
        &self.grouping
    }

    /// Returns the fields that a row must have, in order.
    pub(super) fn fields(&self) -> Vec<FieldName> {
        let measured = self.measures.iter().map(|measure| &measure.field);
        self.grouping.by.iter().chain(measured).cloned().collect()
    }

    #[inline]
    pub(super) fn add(
        &mut self,
        id: RecordId,
        row: &Row,
        text: Option<&[u8]>,
    ) -> Result<(), NeedsText> {
        let constant = (self.grouping.by.len() == 1).then(|| row.constant_id(0)).flatten();
        let position = match constant.and_then(|own| self.recent[own.digest()]) {
            Some((known, position)) if Some(known) == constant => position,
            _ => {
                let position = self.position_for(row, text.is_some())?;
                constant
                    .into_iter()
                    .for_each(|own| self.recent[own.digest()] = Some((own, position)));
                position
            }
        };
        let (Grouping { by, every_ms, keeps_examples, .. }, group) =
            (&*self.grouping, &mut self.groups[position]);
        if *keeps_examples && group.example.as_ref().is_none_or(|example| id < example.id) {
            let text = text.ok_or(NeedsText)?;
            let text = String::from_utf8_lossy(&text[..text.len().min(MAX_EXAMPLE_BYTES)]);
            self.memory_bytes += if group.example.is_none() { 64 + text.len() } else { 0 };
            group.example = Some(Example { id, text: text.into() }.into());
        }
        let number = every_ms.map_or(0, |every| id.time().get() / every);
        let position = group.position_of(number).unwrap_or_else(|position| {
            let totals = Totals::new(&self.measures);
            self.memory_bytes += totals.memory_bytes();
            group.intervals.reserve_exact(usize::from(group.intervals.is_empty()));
            group.intervals.insert(position, Interval { number, totals });
            position
        });
        let totals = &mut group.intervals[position].totals;
        totals.count += 1;
        self.records += 1;
        for (index, (measure, readings)) in self.measures.iter().zip(&mut self.readings).enumerate()
        {
            if let Some(value) = row.get(by.len() + index) {
                self.memory_bytes += totals.add(index, measure, value, readings);
            }
        }
        Ok(())
    }

    /// Returns the position of the row's group, which is added if it is new.
    fn position_for(&mut self, row: &Row, has_text: bool) -> Result<usize, NeedsText> {
        self.key.clear();
        (0..self.grouping.by.len()).for_each(|index| put_value(row.get(index), &mut self.key));
        match self.positions.get(&self.key[..]) {
            Some(&position) => Ok(position),
            None if self.grouping.keeps_examples && !has_text => Err(NeedsText),
            None => {
                Ok(self
                    .insert(self.key[..].into(), Group { missed: self.error, ..Group::default() }))
            }
        }
    }

    fn insert(&mut self, key: Box<[u8]>, group: Group) -> usize {
        self.memory_bytes += group.memory_bytes(&key);
        self.positions.insert(key, self.groups.len());
        self.groups.push(group);
        self.groups.len() - 1
    }

    fn keyed(&self) -> impl ExactSizeIterator<Item = (&[u8], &Group)> {
        self.positions.iter().map(|(key, &position)| (&**key, &self.groups[position]))
    }

    /// Removes all groups, and returns them with their keys.
    fn drain(&mut self) -> impl Iterator<Item = (Box<[u8]>, Group)> + use<> {
        let (positions, mut groups) = (take(&mut self.positions), take(&mut self.groups));
        self.recent.fill(None);
        self.memory_bytes = 0;
        positions.into_iter().map(move |(key, position)| (key, take(&mut groups[position])))
    }

    pub(super) fn merge(&mut self, mut other: Self) {
        if other.error > 0 {
            let lacking =
                self.positions.iter().filter(|(key, _)| !other.positions.contains_key(*key));
            lacking.for_each(|(_, &position)| self.groups[position].missed += other.error);
        }
        for (key, group) in other.drain() {
            let Some(own) = self.positions.get(&key).map(|&position| &mut self.groups[position])
            else {
                self.insert(key, Group { missed: group.missed + self.error, ..group });
                continue;
            };
            let before = own.memory_bytes(&key);
            own.merge(group);
            self.memory_bytes += own.memory_bytes(&key).saturating_sub(before);
        }
        self.readings.iter_mut().zip(&other.readings).for_each(|(own, other)| own.merge(other));
        (self.records, self.error) = (self.records + other.records, self.error + other.error);
    }

    pub(super) fn memory_bytes(&self) -> usize {
        self.memory_bytes
    }

    /// If the state is over `max_bytes`, keeps the largest groups that fit in half of that.
    pub(super) fn shrink_to(&mut self, max_bytes: usize) {
        if self.memory_bytes <= max_bytes {
            return;
        }
        let most_of = |group: &Group| group.count() + group.missed;
        let mut bytes_by_size: BTreeMap<u64, usize> = BTreeMap::new();
        for (key, group) in self.keyed() {
            *bytes_by_size.entry(most_of(group)).or_default() += group.memory_bytes(key);
        }
        let mut room = max_bytes / 2;
        let mut sizes = bytes_by_size.into_iter().rev();
        let cut =
            sizes.find(|&(_, bytes)| room.checked_sub(bytes).map(|left| room = left).is_none());
        let cut = cut.map_or(0, |(size, _)| size);
        // Groups of the size at the cut fill the room that is left, so that some always remain.
        for (key, group) in self.drain() {
            let (size, left) = (most_of(&group), room.checked_sub(group.memory_bytes(&key)));
            if size > cut || (size == cut && left.map(|left| room = left).is_some()) {
                self.insert(key, group);
            }
        }
        self.error = self.error.max(cut);
    }

    /// Returns how many records have been added, also to groups that were dropped.
    pub fn records(&self) -> u64 {
        self.records
    }

    /// Returns the most records that a dropped group can have, or 0 if none was dropped.
    pub fn error(&self) -> u64 {
        self.error
    }

    /// Returns each group with its values, in no order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (Vec<Option<&[u8]>>, &Group)> {
        self.keyed().map(|(key, group)| {
            let mut reader = Reader::new(key);
            let value = |_| {
                reader.varint::<usize>().ok()?.checked_sub(1).and_then(|len| reader.bytes(len).ok())
            };
            (self.grouping.by.iter().map(value).collect(), group)
        })
    }

    /// Returns the result of one of the grouping's calculations, over all of the group's intervals.
    pub fn figure(&self, group: &Group, calc: &Calc) -> Option<Figure> {
        let index = self.measures.iter().position(|measure| measure.serves(calc))?;
        if let [only] = &group.intervals[..] {
            return only.totals.figure(index, calc.function);
        }
        let mut whole = Totals::new(&self.measures);
        group.intervals.iter().for_each(|interval| whole.merge(&interval.totals));
        whole.figure(index, calc.function)
    }

    pub(crate) fn figures(&self, group: &Group) -> Figures {
        let figure = |calc: &Calc| (calc.to_string(), self.figure(group, calc));
        self.grouping.calcs.iter().map(figure).collect()
    }

    /// Returns the group's intervals that have records.
    pub(crate) fn series(&self, group: &Group) -> Vec<Point> {
        let Some(every) = self.grouping.every_ms else { return Vec::new() };
        let point = |Interval { number, totals }: &Interval| {
            let figure = |calc: &Calc| {
                let index = self.measures.iter().position(|measure| measure.serves(calc));
                (calc.to_string(), index.and_then(|index| totals.figure(index, calc.function)))
            };
            Point {
                time: UnixMillis::new(number.saturating_mul(every.get())),
                count: totals.count,
                calc: self.grouping.calcs.iter().map(figure).collect(),
            }
        };
        group.intervals.iter().map(point).collect()
    }

    pub(crate) fn report(&self, calc: &Calc) -> CalcReport {
        let mut measures = self.measures.iter().zip(&self.readings);
        let found = measures.find(|(measure, _)| measure.serves(calc));
        found.map(|(_, readings)| readings.report()).unwrap_or_default()
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.put_varint(self.records);
        out.put_varint(self.error);
        self.readings.iter().for_each(|readings| readings.encode(out));
        out.put_len(self.positions.len());
        for (key, Group { intervals, missed, example }) in self.keyed() {
            out.put_blob(key);
            out.put_varint(*missed);
            out.put_u8(example.is_some().into());
            if let Some(example) = example {
                out.put_id(example.id);
                out.put_blob(example.text.as_bytes());
            }
            out.put_len(intervals.len());
            for Interval { number, totals } in intervals {
                out.put_varint(*number);
                totals.encode(out);
            }
        }
    }

    pub(super) fn decode_like(&self, reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let mut state = Self::new(Arc::clone(&self.grouping));
        (state.records, state.error) = (decode_count(reader)?, decode_count(reader)?);
        for readings in &mut state.readings {
            *readings = Readings::decode(reader)?;
        }
        for _ in 0..reader.count()? {
            let (key, missed) = (reader.blob()?, decode_count(reader)?);
            let example = match reader.u8()? {
                0 => None,
                _ => Some(Example { id: reader.id()?, text: reader.text()?.to_owned() }.into()),
            };
            let intervals = reader.list(|reader| {
                let number = reader.varint()?;
                Ok(Interval { number, totals: Totals::decode(&self.measures, reader)? })
            })?;
            state.insert(key.into(), Group { intervals, missed, example });
        }
        Ok(state)
    }
}

#[inline]
fn put_value(value: Option<&[u8]>, key: &mut Vec<u8>) {
    let Some(value) = value else { return key.push(0) };
    if value.len() <= MAX_VALUE_BYTES {
        key.put_len(value.len() + 1);
        return key.extend_from_slice(value);
    }
    let end = format!("… ({:016x})", xxh3_64(value));
    key.put_len(MAX_VALUE_BYTES + end.len() + 1);
    key.extend(value[..MAX_VALUE_BYTES].iter().chain(end.as_bytes()));
}

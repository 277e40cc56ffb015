//! Everything that the agent must remember across a restart, as keys and values.
//!
//! The spool stores the values without knowing what is in them.

use std::collections::BTreeMap;

use oklog_common::codec::{Malformed, Put, Reader};

/// A key of the saved state: one byte for the kind of value, then the value's name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Key(Vec<u8>);

impl Key {
    /// The ID writer.
    pub(crate) const WRITER: u8 = b'w';
    /// When an input was first read.
    pub(crate) const FIRST_SEEN: u8 = b's';
    /// The partly assembled records of a log.
    pub(crate) const LOG: u8 = b'l';
    /// How far a file is read.
    pub(crate) const FILE: u8 = b'f';
    /// A journal's cursor.
    pub(crate) const JOURNAL: u8 = b'j';
    /// The receipts of a batch that is kept until it is stored.
    pub(super) const KEPT: u8 = b'r';
    /// A journal's state other than its cursor and its files' positions.
    pub(crate) const JOURNAL_REST: u8 = b'J';
    /// How far one file of a journal is read.
    pub(crate) const JOURNAL_FILE: u8 = b'k';

    pub(crate) fn new(kind: u8, name: &[u8]) -> Self {
        Self([&[kind], name].concat())
    }

    pub(crate) fn name(&self) -> &[u8] {
        self.0.get(1..).unwrap_or_default()
    }
}

/// Values to set, and keys to remove.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Changes(BTreeMap<Key, Option<Vec<u8>>>);

impl Changes {
    pub(crate) fn set(&mut self, key: Key, encode: impl FnOnce(&mut Vec<u8>)) {
        let mut value = Vec::new();
        encode(&mut value);
        self.0.insert(key, Some(value));
    }

    pub(crate) fn remove(&mut self, key: Key) {
        self.0.insert(key, None);
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn extend(&mut self, later: &Self) {
        self.0.extend(later.0.iter().map(|(key, value)| (key.clone(), value.clone())));
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.put_len(self.0.len());
        for (key, value) in &self.0 {
            out.put_blob(&key.0);
            out.put_u8(value.is_some().into());
            value.iter().for_each(|value| out.put_blob(value));
        }
    }

    pub(super) fn decode(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let pairs = reader.list(|reader| {
            let key = Key(reader.blob()?.to_vec());
            Ok((key, if reader.u8()? == 0 { None } else { Some(reader.blob()?.to_vec()) }))
        })?;
        Ok(Self(pairs.into_iter().collect()))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Positions(BTreeMap<Key, Vec<u8>>);

impl Positions {
    pub(crate) fn get(&self, key: &Key) -> Option<Reader<'_>> {
        self.0.get(key).map(|value| Reader::new(value))
    }

    pub(crate) fn of_kind(&self, kind: u8) -> impl Iterator<Item = (&Key, Reader<'_>)> {
        let range = self.0.range(Key(vec![kind])..Key(vec![kind + 1]));
        range.map(|(key, value)| (key, Reader::new(value)))
    }

    pub(crate) fn apply(&mut self, changes: &Changes) {
        for (key, value) in &changes.0 {
            match value {
                Some(value) => self.0.insert(key.clone(), value.clone()),
                None => self.0.remove(key),
            };
        }
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.put_len(self.0.len());
        for (key, value) in &self.0 {
            out.put_blob(&key.0);
            out.put_blob(value);
        }
    }

    pub(super) fn decode(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let pairs =
            reader.list(|reader| Ok((Key(reader.blob()?.to_vec()), reader.blob()?.to_vec())))?;
        Ok(Self(pairs.into_iter().collect()))
    }
}

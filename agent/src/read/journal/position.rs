//! How far one journal file has been read.

use std::collections::HashMap;

use oklog_common::codec::{Malformed, Put, Reader};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::cursor::{Cursor, Id128, Identity, Micros};
use super::files::{FileId, JournalFile};

const VERSION: u8 = 1;

pub(super) type FilePositions = HashMap<FileId, JournalPosition>;

/// The range of monotonic times that was read from a file's latest boot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Span {
    pub boot: Id128,
    pub from: Micros,
    pub to: Micros,
    /// How many entries have the time `to`. journald gives one time to all entries that it receives
    /// at once.
    pub ties: u64,
}

/// A fingerprint of a run of consecutive entries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Digest {
    pub first: Identity,
    pub entries: u64,
    pub hash: u64,
}

impl Digest {
    pub(super) fn add(&mut self, entry: Identity) {
        if self.entries == 0 {
            self.first = entry;
        }
        let words = [entry.monotonic.0, entry.realtime.0, entry.hash].map(u64::to_le_bytes);
        self.hash = xxh3_64_with_seed(words.as_flattened(), self.hash);
        self.entries = self.entries.saturating_add(1);
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct JournalPosition {
    /// Orders files by when they were first seen.
    pub serial: u64,
    pub machine: Id128,
    pub series: Id128,
    /// The sequence number of the last entry that was read.
    pub seqnum: u64,
    /// The header's count of entries when the file was last read to its end.
    pub entries_at_end: u64,
    /// The header's last sequence number at that time.
    pub seqnum_at_end: u64,
    /// Entries that were reported as unreadable.
    pub unreadable: u64,
    /// Entries up to this sequence number were shipped from another file.
    pub copies_through: u64,
    /// The digest of the entries that were read.
    pub digest: Digest,
    pub span: Span,
    pub is_runtime: bool,
    pub is_local: bool,
    /// The file's first entries were skipped, so the entries read cannot be compared with the
    /// header's count.
    pub has_skipped: bool,
    /// The next entries may have been shipped under the single cursor of an earlier release.
    pub is_before_boundary: bool,
    /// The file is archived, and was read to its end.
    pub is_finished: bool,
    pub is_gone: bool,
}

impl JournalPosition {
    pub(super) fn at_start(file: &JournalFile, serial: u64) -> Self {
        let header = &file.header;
        Self {
            serial,
            machine: header.machine,
            series: header.series,
            seqnum_at_end: if header.entries == 0 { header.last_seqnum } else { 0 },
            is_runtime: file.is_runtime,
            is_local: file.is_local,
            ..Self::default()
        }
    }

    pub(super) fn at_end(file: &JournalFile, serial: u64) -> Self {
        let (header, start) = (&file.header, Self::at_start(file, serial));
        if header.entries == 0 {
            return start;
        }
        Self {
            seqnum: header.last_seqnum,
            entries_at_end: header.entries,
            seqnum_at_end: header.last_seqnum,
            span: Span {
                boot: header.boot,
                from: Micros(0),
                to: header.last_monotonic,
                ties: u64::MAX,
            },
            has_skipped: true,
            ..start
        }
    }

    pub(super) fn advance(&mut self, cursor: &Cursor) {
        let Identity { boot, monotonic, .. } = cursor.identity;
        self.seqnum = cursor.seqnum;
        self.digest.add(cursor.identity);
        self.span = match self.span {
            span if span.boot != boot => Span { boot, from: monotonic, to: monotonic, ties: 1 },
            span if span.to != monotonic => Span { to: monotonic, ties: 1, ..span },
            span => Span { ties: span.ties.saturating_add(1), ..span },
        };
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        let Self { digest, span, .. } = self;
        let flags = [
            self.is_runtime,
            self.has_skipped,
            self.is_before_boundary,
            self.is_finished,
            self.is_gone,
            self.is_local,
        ];
        out.put_u8(VERSION);
        out.put_u8(flags.iter().rev().fold(0, |bits, &flag| bits << 1 | u8::from(flag)));
        out.put_varint(self.serial);
        out.put_bytes(&self.machine.0);
        out.put_bytes(&self.series.0);
        for number in [
            self.seqnum,
            self.entries_at_end,
            self.seqnum_at_end,
            self.unreadable,
            self.copies_through,
        ] {
            out.put_varint(number);
        }
        digest.first.encode(out);
        out.put_varint(digest.entries);
        out.put_u64(digest.hash);
        out.put_bytes(&span.boot.0);
        [span.from.0, span.to.0, span.ties].into_iter().for_each(|number| out.put_varint(number));
    }

    pub(super) fn decode(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        if reader.u8()? != VERSION {
            return Err(Malformed("a later release wrote it"));
        }
        let flags = reader.u8()?;
        Ok(Self {
            serial: reader.varint()?,
            machine: Id128::decode(reader)?,
            series: Id128::decode(reader)?,
            seqnum: reader.varint()?,
            entries_at_end: reader.varint()?,
            seqnum_at_end: reader.varint()?,
            unreadable: reader.varint()?,
            copies_through: reader.varint()?,
            digest: Digest {
                first: Identity::decode(reader)?,
                entries: reader.varint()?,
                hash: reader.u64()?,
            },
            span: Span {
                boot: Id128::decode(reader)?,
                from: Micros(reader.varint()?),
                to: Micros(reader.varint()?),
                ties: reader.varint()?,
            },
            is_runtime: flags & 1 != 0,
            has_skipped: flags & 2 != 0,
            is_before_boundary: flags & 4 != 0,
            is_finished: flags & 8 != 0,
            is_gone: flags & 16 != 0,
            is_local: flags & 32 != 0,
        })
    }
}

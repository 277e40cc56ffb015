//! systemd's IDs, and the parts of an entry's cursor.

use std::fmt;
use std::str::FromStr;

use oklog_common::codec::{Malformed, Put, Reader};
use oklog_common::time::UnixMillis;

/// The ID of a machine, a boot, a journal file or a series of sequence numbers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Id128(pub [u8; 16]);

impl Id128 {
    /// Parses 32 hex digits, with or without a UUID's dashes.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let digits = Some(text.trim().replace('-', "")).filter(|digits| digits.len() == 32)?;
        Some(Self(u128::from_str_radix(&digits, 16).ok()?.to_be_bytes()))
    }

    pub(super) fn decode(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let mut id = Self::default();
        id.0.copy_from_slice(reader.bytes(16)?);
        Ok(id)
    }
}

impl fmt::Display for Id128 {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

/// A time on one of the journal's two clocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Micros(pub u64);

impl Micros {
    pub(super) fn to_millis(self) -> UnixMillis {
        UnixMillis::new(self.0 / 1000)
    }
}

/// The parts of a cursor that stay the same when the entry is copied to another file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Identity {
    pub boot: Id128,
    pub monotonic: Micros,
    pub realtime: Micros,
    /// systemd's hash of all the entry's fields.
    pub hash: u64,
}

impl Identity {
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.put_bytes(&self.boot.0);
        out.put_varint(self.monotonic.0);
        out.put_varint(self.realtime.0);
        out.put_u64(self.hash);
    }

    pub(super) fn decode(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        Ok(Self {
            boot: Id128::decode(reader)?,
            monotonic: Micros(reader.varint()?),
            realtime: Micros(reader.varint()?),
            hash: reader.u64()?,
        })
    }
}

/// An entry's location in its series, and its identity.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Cursor {
    /// systemd's `seqnum_id`. A file that replaces another by rotation continues its series.
    pub series: Id128,
    /// The sequence number. It grows along a file whatever the clocks do, and may have gaps.
    pub seqnum: u64,
    pub identity: Identity,
}

impl FromStr for Cursor {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        let part = |key| text.split(';').find_map(|part| part.strip_prefix(key));
        let id = |key| Id128::parse(part(key)?);
        let number = |key| u64::from_str_radix(part(key)?, 16).ok();
        let parse = || {
            let identity = Identity {
                boot: id("b=")?,
                monotonic: Micros(number("m=")?),
                realtime: Micros(number("t=")?),
                hash: number("x=")?,
            };
            Some(Self { series: id("s=")?, seqnum: number("i=")?, identity })
        };
        parse().ok_or(Malformed("its cursor is of an unknown form"))
    }
}

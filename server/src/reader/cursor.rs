//! A place between two records, in order of arrival. `docs/formats.md` has its text.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use oklog_common::codec::{Put, Reader, append_checksum, strip_checksum};
use oklog_common::id::{Counter, RecordId};
use oklog_common::time::UnixMillis;

use crate::arrival::Arrival;

const VERSION: &str = "1";

/// Every batch before `arrival` is behind it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Cursor {
    pub arrival: Arrival,
    /// The last record of that batch that is behind it too.
    after: Option<PlaceInBatch>,
}

/// By counter first, which is the order in which the lines were read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct PlaceInBatch {
    counter: Counter,
    time: UnixMillis,
}

impl Cursor {
    pub(crate) fn before(arrival: Arrival) -> Self {
        Self { arrival, after: None }
    }

    pub(crate) fn at_time(time: UnixMillis) -> Self {
        Self::before(Arrival::first_at(time))
    }

    pub(crate) fn after(arrival: Arrival, id: RecordId) -> Self {
        Self { arrival, after: Some(PlaceInBatch { counter: id.counter(), time: id.time() }) }
    }
}

/// Nodes write a cursor to each other as a client holds it, with no claim.
impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        IssuedCursor { cursor: *self, claim: Claim::Nothing }.fmt(f)
    }
}

impl FromStr for Cursor {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse().map(|issued: IssuedCursor| issued.cursor)
    }
}

/// A cursor as a client holds it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct IssuedCursor {
    pub cursor: Cursor,
    pub claim: Claim,
}

/// What must still be held at a cursor, for its reader to go on. One that starts
/// at a time takes what is there, and claims more as it gets to where more is held.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Claim {
    Nothing,
    /// The streams that are kept for longest.
    Lasting,
    Everything,
}

impl Claim {
    /// In the order of their bytes in a cursor.
    const CODES: [Self; 3] = [Self::Nothing, Self::Everything, Self::Lasting];
}

impl fmt::Display for IssuedCursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut bytes = self.cursor.arrival.encode();
        bytes.put_u8(Claim::CODES.iter().take_while(|&&claim| claim != self.claim).count() as u8);
        self.cursor
            .after
            .iter()
            .for_each(|place| bytes.put_id(RecordId::new(place.time, place.counter)));
        append_checksum(&mut bytes, 0);
        write!(f, "{VERSION}.{}", URL_SAFE_NO_PAD.encode(bytes))
    }
}

impl FromStr for IssuedCursor {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let decode = |body| {
            let bytes = URL_SAFE_NO_PAD.decode(body).ok()?;
            let mut reader = Reader::new(strip_checksum(&bytes).ok()?);
            let arrival = Arrival::decode(&mut reader).ok()?;
            let claim = *Claim::CODES.get(usize::from(reader.u8().ok()?))?;
            let cursor =
                reader.id().map_or(Cursor::before(arrival), |id| Cursor::after(arrival, id));
            Some(Self { cursor, claim })
        };
        let cursor = match text.split_once('.') {
            Some((VERSION, body)) => decode(body),
            Some((version, _)) if version.parse::<u8>().is_ok() => {
                return Err("a later release made it; upgrade the server");
            }
            _ => None,
        };
        cursor.ok_or(
            "it is damaged, or not one that a reader was sent; restore it, or start anew at a time",
        )
    }
}

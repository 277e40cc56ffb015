//! A position between two records, in order of arrival. `docs/formats.md` describes its text form.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use oklog_common::codec::{Put, Reader, append_checksum, strip_checksum};
use oklog_common::id::{Counter, RecordId};
use oklog_common::time::UnixMillis;
use oklog_segment::Arrival;

const VERSION: &str = "1";

/// A reader's position. Every batch that arrived before `arrival` has been read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Cursor {
    pub arrival: Arrival,
    /// The last record that has been read of the batch at `arrival`, if any has.
    after: Option<PlaceInBatch>,
}

/// A record's position in its batch. It sorts by counter first, which is the order in which the
/// lines were read.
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

/// Between nodes, a cursor has the same text form as for clients, with [`Guarantee::Nothing`].
impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        IssuedCursor { cursor: *self, guarantee: Guarantee::Nothing }.fmt(f)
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
    pub guarantee: Guarantee,
}

/// Which records must still be retained at a cursor for its reader to continue. A reader that
/// starts at a time requires nothing. Its guarantee rises as it reaches times at which more streams
/// are retained.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Guarantee {
    Nothing,
    /// The streams with the longest retention.
    Lasting,
    Everything,
}

impl Guarantee {
    /// The variants, indexed by the byte that encodes them in a cursor.
    const CODES: [Self; 3] = [Self::Nothing, Self::Everything, Self::Lasting];
}

impl fmt::Display for IssuedCursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut bytes = self.cursor.arrival.encode();
        bytes.put_u8(
            Guarantee::CODES.iter().take_while(|&&guarantee| guarantee != self.guarantee).count()
                as u8,
        );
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
            let guarantee = *Guarantee::CODES.get(usize::from(reader.u8().ok()?))?;
            let cursor =
                reader.id().map_or(Cursor::before(arrival), |id| Cursor::after(arrival, id));
            Some(Self { cursor, guarantee })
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

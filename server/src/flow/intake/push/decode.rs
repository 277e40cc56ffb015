//! Decodes a request in bounded memory.
//!
//! An empty message takes two bytes on the wire, and a hundred times that once it is decoded. A
//! request's nested messages ("parts") are therefore counted before it is decoded.

use oklog_common::codec::Reader;
use serde::de::DeserializeOwned;

use super::{BadPush, PushSink};

const MAX_PARTS: usize = 1 << 20;
const TOO_MANY_PARTS: BadPush = BadPush::TooLarge("has over a million nested messages");
/// The protobuf decoder refuses messages that are nested deeper than this.
const MAX_DEPTH: u32 = 101;
/// The size of a decoded message, including its part of the spare capacity in its list.
const BYTES_PER_PART: usize = 256;
/// The text is held in the raw body, in decoded strings, in the growing batch, and in frames.
const COPIES_OF_TEXT: usize = 4;

fn make_room(body: &[u8], parts: usize, sink: &mut dyn PushSink) -> Result<(), BadPush> {
    if parts > MAX_PARTS {
        return Err(TOO_MANY_PARTS);
    }
    sink.reserve(COPIES_OF_TEXT * body.len() + BYTES_PER_PART * parts);
    Ok(())
}

pub(super) fn json<T: DeserializeOwned>(
    body: &[u8],
    sink: &mut dyn PushSink,
) -> Result<T, BadPush> {
    make_room(body, memchr::memchr2_iter(b'{', b'[', body).count(), sink)?;
    serde_json::from_slice(body)
        .map_err(|error| BadPush::Malformed(format!("the JSON is not such a request: {error}")))
}

pub(super) fn protobuf<T: prost::Message + Default>(
    body: &[u8],
    sink: &mut dyn PushSink,
) -> Result<T, BadPush> {
    make_room(body, count_parts(body, 0), sink)?;
    T::decode(body).map_err(|error| {
        BadPush::Malformed(format!("{error}; for JSON, send Content-Type: application/json"))
    })
}

/// Counts the nested messages without a schema. Every field that parses as a message is counted, so
/// the result may be too high.
fn count_parts(message: &[u8], depth: u32) -> usize {
    let (mut reader, mut parts) = (Reader::new(message), 0);
    let mut read_field = |reader: &mut Reader<'_>| match reader.varint::<u64>().ok()? & 7 {
        0 => reader.varint::<u64>().ok().map(drop),
        1 => reader.bytes(8).ok().map(drop),
        2 => reader.blob().ok().map(|inner| parts += count_parts(inner, depth + 1)),
        3 | 4 => Some(()),
        5 => reader.bytes(4).ok().map(drop),
        _ => None,
    };
    while !reader.is_empty() {
        if depth == MAX_DEPTH || read_field(&mut reader).is_none() {
            return parts;
        }
    }
    parts + 1
}

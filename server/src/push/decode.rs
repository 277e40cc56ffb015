//! Decodes a request in bounded memory.
//!
//! An empty message is two bytes on the wire, and a hundred times that once decoded, so
//! a request's parts are counted first.

use oklog_common::codec::Reader;
use serde::de::DeserializeOwned;

use super::BadPush;

const MAX_PARTS: usize = 1 << 20;
const TOO_MANY_PARTS: BadPush = BadPush::TooLarge("has over a million nested messages");
/// The decoder refuses what lies deeper.
const MAX_DEPTH: u32 = 101;

pub(super) fn json<T: DeserializeOwned>(body: &[u8]) -> Result<T, BadPush> {
    if memchr::memchr2_iter(b'{', b'[', body).count() > MAX_PARTS {
        return Err(TOO_MANY_PARTS);
    }
    serde_json::from_slice(body)
        .map_err(|error| BadPush::Malformed(format!("the JSON is not such a request: {error}")))
}

pub(super) fn protobuf<T: prost::Message + Default>(body: &[u8]) -> Result<T, BadPush> {
    if count_parts(body, 0) > MAX_PARTS {
        return Err(TOO_MANY_PARTS);
    }
    T::decode(body).map_err(|error| {
        BadPush::Malformed(format!("{error}; for JSON, send Content-Type: application/json"))
    })
}

/// With no schema, whatever reads as a message counts as one. So it errs on the high side.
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

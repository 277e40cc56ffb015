//! Senders other than the agent, and compatibility with OK Log's commands and data.

mod import;
mod loki;
mod oklog;
mod otlp;
mod syslog;

use crate::support::Server;

/// Each record as `stream labels text attributes`.
pub(crate) fn described(server: &Server) -> Vec<String> {
    let describe = |record: &serde_json::Value| {
        let pairs = |key: &str| {
            let pairs = record[key].as_object().into_iter().flatten();
            pairs
                .map(|(key, value)| format!(" {key}={}", value.as_str().unwrap()))
                .collect::<String>()
        };
        format!(
            "{}{} {}{}",
            record["stream"].as_str().unwrap(),
            pairs("labels"),
            record["text"],
            pairs("attributes")
        )
    };
    server.records().iter().map(describe).collect()
}

/// A protobuf field of bytes, text or a message.
fn field(tag: u8, content: impl AsRef<[u8]>) -> Vec<u8> {
    [&[tag << 3 | 2][..], &varint(content.as_ref().len() as u64), content.as_ref()].concat()
}

fn varint(number: u64) -> Vec<u8> {
    if number < 0x80 {
        vec![number as u8]
    } else {
        [vec![number as u8 | 0x80], varint(number >> 7)].concat()
    }
}

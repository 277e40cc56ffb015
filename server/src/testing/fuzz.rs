//! The parsers that can be reached from outside their modules.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use oklog_common::codec::append_checksum;
use oklog_common::source::{Label, Source, StreamName};
use oklog_common::time::Clock;
use oklog_segment::Forger;
use oklog_testkit::fuzz;

use super::TestClock;
use super::usage::use_with_file;
use crate::flow::intake::{BadPush, IncomingRecord, PushProtocol, PushSink, Syntax};
use crate::flow::reader::{Cursor, Guarantee, IssuedCursor};

#[test]
fn fuzz_cursors() {
    let issued = IssuedCursor {
        cursor: Cursor::at_time(Default::default()),
        guarantee: Guarantee::Everything,
    }
    .to_string();
    let bytes = URL_SAFE_NO_PAD.decode(&issued[2..]).unwrap();
    let payload = &bytes[..bytes.len() - 4];
    fuzz(&[payload, &[payload, &[7; 16]].concat(), issued.as_bytes()], |input| {
        let mut bytes = input.to_vec();
        append_checksum(&mut bytes, 0);
        let texts = [
            format!("1.{}", URL_SAFE_NO_PAD.encode(bytes)),
            String::from_utf8_lossy(input).into_owned(),
        ];
        let parsed: Vec<IssuedCursor> = texts.iter().flat_map(|text| text.parse()).collect();
        parsed.iter().for_each(|one| {
            assert_eq!(one.to_string().parse::<IssuedCursor>().unwrap().cursor, one.cursor)
        });
        !parsed.is_empty()
    });
}

/// The input is the number of a file, and then its payload.
#[test]
fn fuzz_state_files() {
    let files = [
        ("ingest/NODE", "ingest/NODE"),
        ("cluster/STORE", "store/STORE"),
        ("offloaded/RETENTION", "store/RETENTION"),
        ("imported/TRUNCATIONS", "store/TRUNCATIONS"),
    ]
    .map(|(golden, path)| {
        let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/golden/v1/");
        (path, std::fs::read(format!("{folder}{golden}")).unwrap())
    });
    let samples = (0..).zip(&files);
    let samples =
        samples.map(|(number, (_, bytes))| [&[number], &bytes[5..bytes.len() - 4]].concat());
    fuzz(&Vec::from_iter(samples), move |input| {
        let Some((&number, payload)) = input.split_first() else { return false };
        let Some((path, golden)) = files.get(usize::from(number)) else { return false };
        let mut bytes = [&golden[..5], payload].concat();
        append_checksum(&mut bytes, 0);
        use_with_file(path, &bytes).is_complete
    });
}

impl PushSink for usize {
    fn source(
        &mut self,
        service: Option<&str>,
        labels: Vec<Label>,
    ) -> Result<Arc<Source>, BadPush> {
        Ok(Arc::new(Source::new(StreamName::made_from(service.unwrap_or_default()), labels)?))
    }

    fn record(&mut self, _: IncomingRecord<'_>) -> Result<(), BadPush> {
        *self += 1;
        Ok(())
    }
}

#[test]
fn fuzz_push_requests() {
    let samples: [&[u8]; 4] = [
        br#"{"streams":[{"stream":{"job":"a/b"},"values":[["1","x",{"k":1}]]}]}"#,
        br#"{"resourceLogs":[{"scopeLogs":[{"logRecords":[{"severityNumber":9,"traceId":"0a","body":{"arrayValue":{"values":[{"bytesValue":"AQ=="}]}}}]}]}]}"#,
        b"\x0a\x1e\x0a\x13{job=\"\\u00e9\\x41\"} \x12\x07\x0a\x02\x08\x01\x12\x01x",
        b"\x0a\x0b\x12\x09\x12\x07\x10\x09\x2a\x03\x0a\x01x",
    ];
    fuzz(&samples, |input| {
        let (snappy, mut records) = (snap::raw::Encoder::new().compress_vec(input).unwrap(), 0);
        let outcomes = [
            PushProtocol::Loki.read(input, Syntax::Json, &mut records),
            PushProtocol::Loki.read(&snappy, Syntax::Protobuf, &mut records),
            PushProtocol::Otlp.read(input, Syntax::Json, &mut records),
            PushProtocol::Otlp.read(input, Syntax::Protobuf, &mut records),
        ];
        records > 0 && outcomes.iter().any(Result::is_ok)
    });
}

/// Parts that are each well-formed may still contradict each other.
#[test]
fn fuzz_stores_with_a_forged_segment() {
    let forger = Forger::new(TestClock::new().now());
    fuzz(&forger.samples.clone(), move |input| {
        forger.forge(input).is_some_and(|forged| {
            let outcome = use_with_file("store/01MACYH9JXWGEG234FN29RJSRD.seg", &forged);
            assert!(outcome.has_new_records);
            outcome.is_complete
        })
    });
}

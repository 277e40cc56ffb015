//! Fuzzes the parsers of `oklog-common`. The tests live here because that crate cannot depend on
//! this one.

use std::sync::Arc;

use jiff::tz::TimeZone;
use oklog_common::codec::append_checksum;
use oklog_common::entries::Entries;
use oklog_common::frame::{BatchBuilder, Frame};
use oklog_common::id::Counter;
use oklog_common::pattern::Matcher;
use oklog_common::query::{Page, Parameters, Query};
use oklog_common::record::Attribute;
use oklog_common::selector::Selector;
use oklog_common::source::Source;
use oklog_common::time::UnixMillis;
use oklog_common::time_text::{format_duration, parse_duration, parse_time};
use oklog_testkit::fuzz;

const NOW: UnixMillis = UnixMillis::new(1_768_473_000_000);
const HEADER_LEN: usize = 50;

/// The input is a header and a body that is not compressed yet.
#[test]
fn fuzz_batch_frames() {
    let mut builder = BatchBuilder::default();
    let other = Arc::new(Source::new("a/b".parse().unwrap(), ["k=v".parse().unwrap()]).unwrap());
    builder.push(NOW, &Arc::default(), b"one", false);
    builder.push(NOW, &other, b"two\nlines", true);
    builder.push_with_attributes(
        UnixMillis::new(5),
        &other,
        b"",
        &[Attribute { key: "k".into(), value: "v".into() }],
    );
    let frame = builder.seal(Counter::new(9), NOW).unwrap();
    let (header, rest) = frame.bytes().split_at(HEADER_LEN);
    let body =
        lz4::block::decompress(&rest[..rest.len() - 4], Some(frame.header().body_len() as i32))
            .unwrap();
    fuzz(&[[header, &body].concat()], |input| {
        let Some((header, body)) = input.split_at_checked(HEADER_LEN) else { return false };
        let compressed = lz4::block::compress(body, None, false).unwrap();
        let mut bytes = [header, &compressed].concat();
        let text_len = u32::from_le_bytes(bytes[10..14].try_into().unwrap());
        bytes[6..10].copy_from_slice(&(compressed.len() as u32).to_le_bytes());
        bytes[14..18].copy_from_slice(&(body.len() as u32).wrapping_sub(text_len).to_le_bytes());
        append_checksum(&mut bytes, 0);
        let Ok(frame) = Frame::parse(bytes.into()) else { return false };
        let Ok(batch) = frame.decode() else { return false };
        let written = batch.records().inspect(|record| record.write_json(&mut Vec::new())).count();
        assert_eq!(written, frame.header().records as usize);
        true
    });
}

#[test]
fn fuzz_times() {
    let zone = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
    let samples = [
        "1h30m",
        "1.5d",
        "yesterday",
        "10:30",
        "2026-03-29 02:30",
        "2026-01-15T10:30:00.5+01:00",
        "1768473000",
        "01KF0Q3V2GS8W6T4N9ZC5XJ7RB",
    ];
    fuzz(&samples, move |input| {
        let text = String::from_utf8_lossy(input);
        parse_duration(&text)
            .into_iter()
            .for_each(|duration| assert!(!format_duration(duration).is_empty()));
        parse_time(&text, NOW, &zone)
            .is_ok_and(|ids| !ids.first.time().in_zone(&zone).to_string().is_empty())
    });
}

#[test]
fn fuzz_queries() {
    let mut entries = Entries::default();
    for text in ["ERROR took=3012ms", "", "caf\u{e9} \u{212a}\n\tat main"] {
        entries.push_text(text.as_bytes(), false, &[]);
    }
    let samples = [
        "q=took%3D[0-9]{4}ms|^$&regex&last=3&context=1",
        "q=k&ignore_case&not=x&stream=a/{b,c}*&label=k=v*&from=2d",
        "regex&q=(?i)\\bcaf.\\s*(k|at)?&and=[^x]",
    ];
    fuzz(&samples, move |input| {
        let search = || {
            let mut parameters = Parameters::parse(&String::from_utf8_lossy(input)).ok()?;
            let query = Query::from_parameters(&mut parameters, NOW).ok()?;
            Page::from_parameters(&mut parameters).ok()?;
            Selector::new(&query.selection).ok()?;
            let (matcher, mut found) = (Matcher::new(&query.patterns).ok()?, Vec::new());
            matcher.scan(&entries, |index, _| found.push(index));
            let one_by_one =
                (0..).zip(entries.iter()).filter(|(_, entry)| matcher.is_match(entry.bytes));
            assert_eq!(found, one_by_one.map(|(index, _)| index).collect::<Vec<_>>());
            parameters.finish().ok()
        };
        search().is_some()
    });
}

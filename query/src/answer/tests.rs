use std::num::NonZeroU64;
use std::sync::Arc;

use fastrand::Rng;
use oklog_common::api::{Histogram, Summary};
use oklog_common::id::{Counter, RecordId};
use oklog_common::query::FieldFilter;
use oklog_common::source::Source;
use oklog_common::time::{TimeSpan, UnixMillis};

use super::{Comparison, Period, pattern_grouping, pattern_rows};
use crate::api::{Change, ChangeRow, PatternRow};
use crate::{Aggregate, AggregateSpec, CensusDetail, FieldPlan};

const HOUR_MS: u64 = 3_600_000;

/// Folds the lines that meet `condition`, as if they were spread over the hour `hour`.
fn period(lines: &[String], hour: u64, condition: Option<&str>) -> Period {
    let grouping = pattern_grouping(NonZeroU64::new(HOUR_MS));
    let mut state =
        Aggregate::new(AggregateSpec { grouping, census: Some(CensusDetail::FewValues) });
    let mut filter = FieldFilter::default();
    filter.conditions.extend(condition.map(str::to_owned));
    let mut reader = state.reader(Arc::new(FieldPlan::new(&filter).unwrap()));
    let source = reader.source_fields(&Source::default());
    for (index, line) in (0..).zip(lines) {
        let time = UnixMillis::new(hour * HOUR_MS + index * HOUR_MS / lines.len() as u64);
        if let Some(row) = reader.read(&source, &[], line.as_bytes()) {
            state.add(RecordId::new(time, Counter::MIN), row, Some(line.as_bytes())).unwrap();
        }
    }
    let [from, to] = [hour * HOUR_MS, (hour + 1) * HOUR_MS - 1].map(UnixMillis::new);
    Period { state, span: TimeSpan { from, to } }
}

fn patterns(lines: &[String]) -> Vec<PatternRow> {
    let buckets = Histogram { start: UnixMillis::MIN, step_ms: HOUR_MS, counts: vec![0] };
    pattern_rows(&period(lines, 0, None).state.groups, &buckets, usize::MAX, Summary::default())
        .rows
}

#[test]
fn names_are_joined_into_one_pattern_and_events_are_not() {
    let mut lines = Vec::new();
    for (name, event) in ["ann", "bob", "cy", "dee", "eve7"]
        .into_iter()
        .zip(["started", "paused", "stopped", "failed", "failed"])
    {
        lines.push(format!("login of user {name} from 10.0.0.{}", name.len()));
        lines.push(format!("the nightly job {event}"));
        lines.push(format!("cache {name}"));
    }
    let found = Vec::from_iter(patterns(&lines).into_iter().map(|row| (row.pattern, row.count)));
    assert_eq!(found[0], ("login of user <_> from <_>".to_owned(), 5));
    assert_eq!((found[1].1, found.len()), (2, 10), "{found:?}");
}

#[test]
fn the_expression_of_each_pattern_selects_exactly_its_records() {
    let words = ["a", "bb", "c\"c", "d\\", "e.*", "(f)", "7", "g=1", "é", "\u{7f}"];
    let (mut joined, mut overlapping) = (0, 0);
    for seed in 0..40 {
        let mut rng = Rng::with_seed(seed);
        let mut line = |_| {
            let varying = rng.usize(..5);
            let word = |place| {
                words
                    [if place == varying { rng.usize(..words.len()) } else { rng.usize(..20) / 19 }]
            };
            Vec::from_iter((0..5).map(word)).join(" ")
        };
        let lines = Vec::from_iter((0..60).map(&mut line));
        let rows = patterns(&lines);
        assert_eq!(rows.iter().map(|row| row.count).sum::<u64>(), 60);
        for row in rows {
            let selected = period(&lines, 0, Some(&row.condition)).state.groups.records();
            assert_eq!((selected, selected), (row.count, row.histogram.counts[0]), "{row:?}");
            joined += usize::from(row.condition.contains('~'));
            overlapping += usize::from(row.condition.contains("!~"));
        }
    }
    assert!(joined > 50 && overlapping > 20, "{joined} joined, {overlapping} overlapping");
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Incident {
    None,
    MoreTraffic,
    NewMessage,
    TripledRate,
    BadHost,
    StoppedMessage,
}

/// An hour of a service with eight hosts, with IDs and measurements that always differ.
fn hour(rng: &mut Rng, incident: Incident) -> Vec<String> {
    let (mut lines, mut trace) = (Vec::new(), 0);
    for index in 0..rng.usize(5500..6500) * if incident == Incident::MoreTraffic { 3 } else { 1 } {
        trace = if index % 40 == 0 { rng.u64(..) } else { trace };
        let host = rng.u8(..8);
        let fails = rng.u8(..100) < if incident == Incident::BadHost && host == 5 { 40 } else { 1 };
        let (message, times) = match rng.u8(..100) {
            0..60 => ("request served", 1),
            60..80 => ("cache miss for key 17", 1),
            80..90 => {
                ("retrying upstream call", if incident == Incident::TripledRate { 3 } else { 1 })
            }
            90..95 => ("heartbeat sent", usize::from(incident != Incident::StoppedMessage)),
            95 if incident == Incident::NewMessage => ("certificate has expired", 1),
            _ => ("job 12 finished", 1),
        };
        for _ in 0..times {
            let (status, took, user) =
                (if fails { 500 } else { 200 }, rng.u16(..900), rng.u16(..300));
            lines.push(format!("msg=\"{message}\" host=web{host} status={status} took={took}ms user_id={user} trace={trace:x}"));
        }
    }
    lines
}

fn changes(seed: u64, incident: Incident) -> Vec<ChangeRow> {
    let rng = &mut Rng::with_seed(seed);
    let (before, now) = (hour(rng, Incident::None), hour(rng, incident));
    let mut comparison = Comparison::new(period(&now, 1, None), period(&before, 0, None));
    if let Some(lead) = comparison.leading_condition() {
        comparison.explain(&period(&now, 1, Some(lead)).state);
    }
    comparison.into_rows(usize::MAX, Summary::default()).rows
}

#[test]
fn each_kind_of_incident_leads_the_changes_and_nothing_else_is_reported() {
    use Change::{Common, Gone, More, New};
    for seed in 0..8 {
        for (incident, expected) in [
            (Incident::None, &[][..]),
            (Incident::MoreTraffic, &[(More, "")]),
            (Incident::NewMessage, &[(New, "pattern=\"certificate has expired\"")]),
            (Incident::TripledRate, &[(More, "pattern=\"retrying upstream call\"")]),
            (
                Incident::BadHost,
                &[(More, "status=\"500\""), (Common, "status=\"500\" and host=web5")],
            ),
            (Incident::StoppedMessage, &[(Gone, "pattern=\"heartbeat sent\"")]),
        ] {
            let rows = changes(seed, incident);
            let found = rows.iter().map(|row| (row.change, row.condition.as_deref().unwrap_or("")));
            assert_eq!(Vec::from_iter(found), expected, "{incident:?} with seed {seed}");
        }
    }
}

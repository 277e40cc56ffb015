use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroU64;
use std::sync::Arc;

use fastrand::Rng;
use oklog_common::api::Summary;
use oklog_common::codec::Reader;
use oklog_common::id::{Counter, RecordId};
use oklog_common::source::Source;
use oklog_common::time::UnixMillis;

use super::distinct::Distinct;
use super::{Aggregate, AggregateSpec, CensusDetail, Grouping};
use crate::answer::{Order, field_rows, group_rows};
use crate::api::{Figure, GroupRow, Rows};

fn spec(calcs: &[&str], census: Option<CensusDetail>) -> AggregateSpec {
    let calcs = calcs.iter().map(|text| text.parse().unwrap()).collect();
    let (by, every_ms) = (vec!["g".parse().unwrap()], NonZeroU64::new(1000));
    AggregateSpec { grouping: Grouping { by, calcs, every_ms, keeps_examples: false }, census }
}

/// Folds the lines in `parts` states of at most `max_bytes`, which travel encoded.
fn fold(spec: &AggregateSpec, lines: &[String], parts: usize, max_bytes: usize) -> Aggregate {
    let mut total = Aggregate::new(spec.clone());
    for chunk in Vec::from_iter(lines.iter().enumerate()).chunks(lines.len().div_ceil(parts)) {
        let (mut part, mut bytes) = (Aggregate::new(spec.clone()), Vec::new());
        let mut reader = part.reader(Arc::default());
        let source = reader.source_fields(&Source::default());
        for &(index, line) in chunk {
            let id = RecordId::new(UnixMillis::new(index as u64 % 2500), Counter::MIN);
            part.add(id, reader.read(&source, &[], line.as_bytes()).unwrap(), None).unwrap();
        }
        part.shrink_to(max_bytes);
        part.encode(&mut bytes);
        total.merge(total.decode_like(&mut Reader::new(&bytes)).unwrap());
        total.shrink_to(max_bytes);
        assert!(total.memory_bytes() <= max_bytes);
    }
    total
}

fn rows(state: &Aggregate) -> Rows<GroupRow> {
    group_rows(&state.groups, &Order::default(), usize::MAX, Summary::default())
}

#[test]
fn figures_equal_a_plain_model_however_the_records_are_divided() {
    let calcs =
        ["sum(n)", "avg(n)", "min(n)", "max(n)", "distinct(n)", "p0(n)", "p50(n)", "p99.9(n)"];
    let spec = spec(&calcs, Some(CensusDetail::Full));
    for seed in 0..10 {
        let (mut rng, mut lines) = (Rng::with_seed(seed), Vec::new());
        let mut model: BTreeMap<String, Vec<i64>> = BTreeMap::new();
        for _ in 0..4000 {
            let (group, digits) = (format!("g{}", rng.u8(..4)), rng.u32(1..9));
            let cents = rng.i64(-10_i64.pow(digits) / 5..10_i64.pow(digits));
            lines.push(format!("g={group} n={}", cents as f64 / 100.0));
            model.entry(group).or_default().push(cents);
        }
        lines.extend(["g=other n=fast".to_owned(), "n=1".to_owned()]);
        let answer = rows(&fold(&spec, &lines, 1, usize::MAX));
        assert_eq!(answer, rows(&fold(&spec, &lines, 7, usize::MAX)));
        let report = &answer.summary.calc["sum(n)"];
        assert_eq!((report.values, report.unreadable, answer.rows.len()), (4002, 1, 6));

        for row in &answer.rows[..4] {
            let cents = model.get_mut(row.by["g"].as_ref().unwrap()).unwrap();
            cents.sort_unstable();
            let (figure, len) = (|name: &str| row.calc[name].unwrap().get(), cents.len());
            assert_eq!(row.count, len as u64);
            assert_eq!(row.count, row.series.iter().map(|point| point.count).sum::<u64>());
            assert_eq!((figure("sum(n)") * 100.0).round() as i64, cents.iter().sum::<i64>());
            assert!((figure("avg(n)") * len as f64 / figure("sum(n)") - 1.0).abs() < 1e-12);
            assert_eq!(
                [figure("min(n)"), figure("max(n)")],
                [cents[0], cents[len - 1]].map(|n| n as f64 / 100.0)
            );
            assert_eq!(figure("distinct(n)"), BTreeSet::from_iter(&*cents).len() as f64);
            for (name, rank) in [
                ("p0(n)", 1),
                ("p50(n)", len.div_ceil(2)),
                ("p99.9(n)", (len * 999).div_ceil(1000)),
            ] {
                let truth = cents[rank - 1] as f64 / 100.0;
                assert!(
                    (figure(name) - truth).abs() <= truth.abs() / 100.0,
                    "{name} of seed {seed}"
                );
            }
        }
    }
}

#[test]
fn a_sum_is_exact_where_floats_are_not() {
    let mut lines = vec!["g=a n=0.1".to_owned(); 10];
    lines.push("g=a n=9007199254740992".to_owned());
    let answer = rows(&fold(&spec(&["sum(n)"], None), &lines, 3, usize::MAX));
    assert_eq!(answer.rows[0].calc["sum(n)"], Some(Figure::Whole(9_007_199_254_740_993)));
}

#[test]
fn a_distinct_count_is_within_two_percent_at_every_size() {
    let (mut halves, mut next_check) = ([Distinct::<16>::default(), Distinct::default()], 1);
    for count in 1..=2_000_000_u64 {
        halves[usize::from(count % 3 == 0)].add(&count.to_le_bytes());
        if count == next_check {
            let mut whole = halves[1].clone();
            whole.merge(&halves[0]);
            assert!(whole.count().abs_diff(count) <= count / 50, "{} for {count}", whole.count());
            next_check += count.div_ceil(4);
        }
    }
}

#[test]
fn past_the_memory_bound_the_largest_groups_remain_and_the_error_is_true() {
    let (mut rng, mut model) = (Rng::with_seed(1), BTreeMap::<String, u64>::new());
    let mut line = |index| {
        let group = match rng.u8(..10) {
            0 => format!("steady{}", rng.u8(..5)),
            1 if index > 50_000 => "late".to_owned(),
            2 | 3 => format!("middling{}", rng.u16(..900)),
            _ => format!("trace{}", rng.u64(..)),
        };
        *model.entry(group.clone()).or_default() += 1;
        format!("g={group} k{}=1", rng.u16(..3000))
    };
    let lines = Vec::from_iter((0..60_000).map(&mut line));
    let state = fold(&spec(&[], Some(CensusDetail::Full)), &lines, 30, 400 << 10);
    let Rows { rows, summary } = rows(&state);
    assert!(summary.approximate && summary.count_error < 300, "{summary:?}");
    assert!(summary.search.notices[0].contains(&format!("up to {}", summary.count_error)));
    assert_eq!(state.groups.records(), 60_000);
    for row in &rows {
        let truth = model.remove(row.by["g"].as_ref().unwrap()).unwrap();
        assert!((row.count..=row.count + row.count_error).contains(&truth), "{row:?} for {truth}");
    }
    assert!(model.values().all(|&count| count <= summary.count_error));
    assert!(rows[..6].iter().all(|row| row.count > 900));
    assert!(field_rows(&state, 10, 5, Summary::default()).summary.approximate);
}

#[test]
fn fuzz_encoded_states() {
    let (spec, mut bytes) =
        (spec(&["p50(n)", "distinct(n)"], Some(CensusDetail::Full)), Vec::new());
    fold(&spec, &["g=a n=1".to_owned(), "n=x".to_owned()], 1, usize::MAX).encode(&mut bytes);
    oklog_testkit::fuzz(&[bytes], move |input| {
        let mut total = Aggregate::new(spec.clone());
        for _ in 0..2 {
            let Ok(part) = total.decode_like(&mut Reader::new(input)) else { return false };
            total.merge(part);
        }
        serde_json::to_string(&rows(&total).rows).unwrap();
        serde_json::to_string(&field_rows(&total, 9, 9, Summary::default()).rows).unwrap();
        total.shrink_to(100);
        true
    });
}

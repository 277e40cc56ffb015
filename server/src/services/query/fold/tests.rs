//! Holds the fold on one node to the merge by ID, and to a plain model. `testing::simulation` does
//! the same for a cluster.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;
use oklog_common::api::{Breakdown, Summary};
use oklog_common::disk::RealDisk;
use oklog_common::frame::{BatchBuilder, Frame};
use oklog_common::id::{Counter, IdRange, RecordId};
use oklog_common::query::{Page, Query};
use oklog_common::record::{Attribute, Record};
use oklog_common::source::Source;
use oklog_common::time::{SystemClock, TimeSpan, UnixMillis};
use oklog_query::answer::{Order, group_rows};
use oklog_query::api::Figure;
use oklog_query::{Aggregate, AggregateSpec, Grouping};
use oklog_segment::{Format, Layout};

use super::{Folded, Reporter, divide};
use crate::engine::scan::Criteria;
use crate::testing::TestNode;

/// What the test knows of a record, with no parser.
struct Request {
    host: &'static str,
    service: &'static str,
    status: u16,
    took: i64,
    trace: u64,
}

type Holds<'a> = &'a dyn Fn(&Request) -> bool;

struct World {
    node: TestNode,
    rng: Rng,
    model: BTreeMap<RecordId, Request>,
    sent: Vec<Frame>,
    /// Whether there are also batches that no row proves: scattered ones, and those of format 1.
    is_untidy: bool,
}

impl World {
    fn new(seed: u64) -> Self {
        let node = TestNode::with_settings(Arc::new(RealDisk), Arc::new(SystemClock), |settings| {
            settings.store.settle_after = std::time::Duration::ZERO;
        });
        let (rng, is_untidy) = (Rng::with_seed(seed), seed.is_multiple_of(3));
        let mut world = Self { node, rng, model: BTreeMap::new(), sent: Vec::new(), is_untidy };
        for _ in 0..30 {
            match world.rng.u8(..12) {
                0 | 1 if !world.sent.is_empty() => {
                    world.node.append(world.rng.choice(&world.sent).unwrap())
                }
                2..=4 => world.node.store_all(Layout {
                    block_bytes: 1500,
                    column_bonus: 9999,
                    ..Layout::STANDARD
                }),
                5 if seed.is_multiple_of(2) => world.node.compact_all(),
                6 if is_untidy => {
                    let format = world.rng.choice([Format::Rows, Format::Columns]).unwrap();
                    world.node.store.set_format(format).unwrap();
                }
                _ => world.send_batch(),
            }
        }
        world
    }

    fn send_batch(&mut self) {
        let (mut builder, rng) = (BatchBuilder::default(), &mut self.rng);
        let is_scattered = self.is_untidy && rng.u8(..10) == 0;
        let start = 1000 + 20 * self.sent.len() as u64;
        for _ in 0..rng.u8(70..120) {
            let counter =
                if is_scattered { rng.u128(1 << 70..1 << 79) } else { self.model.len() as u128 };
            let id = RecordId::new(UnixMillis::new(start + rng.u64(..30)), Counter::new(counter));
            let request = Request {
                host: rng.choice(["north", "south"]).unwrap(),
                service: rng.choice(["basket", "billing", "search"]).unwrap(),
                status: rng.choice([200, 200, 404, 503]).unwrap(),
                took: rng.i64(..2000).rem_euclid(2000),
                trace: rng.u64(1 << 60..1 << 62) | 0xa,
            };
            let Request { host, service, status, took, trace } = request;
            let (mut labels, mut attributes) =
                (vec![format!("host={host}").parse().unwrap()], Vec::new());
            let rest = format!("status={status} took={took} trace={trace:x}");
            let text = match rng.u8(..40) {
                0 => format!("service={service} {rest}\n\tat Main.java:{took}"),
                1 => format!(
                    r#"{{"service":"\u00{:x}{}"}} {rest}"#,
                    service.as_bytes()[0],
                    &service[1..]
                ),
                2 => {
                    attributes.push(Attribute { key: "service".into(), value: service.into() });
                    rest
                }
                3 => {
                    labels.push(format!("service={service}").parse().unwrap());
                    rest
                }
                4..20 => format!("served (service={service}, {rest})"),
                _ => format!(
                    r#"{{"service":"{service}","status":{status},"took":"{took}","trace":"{trace:x}"}}"#
                ),
            };
            let source = Arc::new(Source::new("app".parse().unwrap(), labels).unwrap());
            builder.push_with_id(id, &source, text.as_bytes(), false, &attributes);
            self.model.insert(id, request);
        }
        self.sent.extend(builder.seal(Counter::MIN, UnixMillis::MIN));
        self.node.append(self.sent.last().unwrap());
    }

    /// Returns a random query, and the IDs of its matches.
    fn query(&mut self) -> (Query, Vec<RecordId>) {
        let trace = self.model.values().nth(self.rng.usize(..self.model.len())).unwrap().trace;
        let by_trace = format!("trace={trace:x}");
        let conditions: [(&str, Holds<'_>); 6] = [
            ("status", &|_| true),
            ("status>=500", &|own| own.status >= 500),
            ("service=billing", &|own| own.service == "billing"),
            ("host=north and not service=b*", &|own| {
                own.host == "north" && own.service == "search"
            }),
            ("service=basket or took<100", &|own| own.service == "basket" || own.took < 100),
            (&by_trace, &|own| own.trace == trace),
        ];
        let ((condition, holds), mut query) =
            (self.rng.choice(conditions).unwrap(), Query::default());
        query.fields.conditions.push(condition.to_owned());
        let avoids_404 = self.rng.u8(..3) == 0;
        if avoids_404 {
            query.patterns.not.extend(["status=404 ", "\"status\":404,"].map(str::to_owned));
        }
        if self.rng.bool() {
            let [from, to] =
                [1000..1150, 1100..1400].map(|times| UnixMillis::new(self.rng.u64(times)));
            query.range = IdRange::during(TimeSpan { from, to });
        }
        let is_match = |(id, own): &(&RecordId, &Request)| {
            query.range.contains(**id) && holds(own) && !(avoids_404 && own.status == 404)
        };
        let matches = self.model.iter().filter(is_match).map(|(id, _)| *id).collect();
        (query, matches)
    }
}

#[test]
fn the_fold_equals_the_merge_by_id_and_the_model() {
    let grouping = Grouping {
        by: ["service", "host"].map(|name| name.parse().unwrap()).into(),
        calcs: ["sum(took)", "p90(took)", "distinct(pattern)"]
            .map(|text| text.parse().unwrap())
            .into(),
        every_ms: 100.try_into().ok(),
        keeps_examples: false,
    };
    let empty = || Aggregate::new(AggregateSpec { grouping: grouping.clone(), census: None });
    let (mut wholly_folded, mut partly_merged, mut masked, mut skipped) = (0, 0, 0, 0);
    for seed in 0..24 {
        let mut world = World::new(seed);
        for _ in 0..8 {
            let ((query, matches), search) = (world.query(), world.node.search());
            let (criteria, case) =
                (Criteria::new(&query, &[]).unwrap(), format!("seed {seed}: {query:?}"));
            let rows = |Folded { state, report }: Folded<Aggregate>| {
                assert_eq!(report.problems, [], "{case}");
                group_rows(&state.groups, &Order::default(), usize::MAX, Summary::default()).rows
            };
            let folded = rows(search.fold(&criteria, &empty, &mut Reporter::new(&mut |_| {})));
            let merged =
                search.fold_by_id(&criteria, query.range, &empty, &mut Reporter::new(&mut |_| {}));
            assert_eq!(folded, rows(merged), "{case}");

            assert_eq!(
                folded.iter().map(|row| row.count).sum::<u64>(),
                matches.len() as u64,
                "{case}"
            );
            for row in &folded {
                let values = ["service", "host"].map(|name| row.by[name].as_deref().unwrap());
                let own = matches
                    .iter()
                    .map(|id| &world.model[id])
                    .filter(|own| [own.service, own.host] == values);
                assert_eq!(row.count, own.clone().count() as u64, "{case}");
                assert_eq!(
                    row.calc["sum(took)"],
                    Some(Figure::Whole(own.map(|own| own.took).sum())),
                    "{case}"
                );
            }
            let counted = search.statistics(&criteria, Breakdown::default(), UnixMillis::MIN, None);
            assert_eq!(counted.matches, matches.len() as u64, "{case}");
            let mut records: Vec<Record> = Vec::new();
            skipped += search.records(&criteria, Page::default(), &mut records).work.blocks_skipped;
            assert_eq!(Vec::from_iter(records.iter().map(|record| record.id)), matches, "{case}");

            let ownership =
                divide(&[search.scan.list_segments(&search.snapshot, &criteria).unwrap()]);
            *if ownership.merged_times.is_empty() {
                &mut wholly_folded
            } else {
                &mut partly_merged
            } += 1;
            masked +=
                ownership.shares[0].iter().flatten().filter(|own| own.counters.is_some()).count();
        }
    }
    let met = [wholly_folded, partly_merged, masked, skipped as usize];
    assert!(met.iter().all(|&count| count > 20), "{met:?}");
}

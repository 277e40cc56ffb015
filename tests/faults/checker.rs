//! Holds a history to the promises in `docs/architecture.md`.

use std::collections::BTreeSet;

use super::history::{Event, Lines, WRITERS};

#[derive(Debug, Default)]
pub(super) struct Verdict {
    pub faults: usize,
    pub lines: u64,
    pub records_checked: u64,
    pub complete_answers: usize,
    pub partial_answers: usize,
    pub violations: Vec<String>,
}

/// What is known of one writer's lines.
#[derive(Default)]
struct Knowledge {
    written: u32,
    acknowledged: u32,
    /// What was acknowledged when the search at hand began.
    due: u32,
    /// By number: it has been in an answer.
    seen: Vec<bool>,
    /// Those that a destroyed ingester held, at any time in the run.
    destroyed: BTreeSet<u32>,
}

#[derive(Default)]
struct Checker {
    writers: [Knowledge; WRITERS.len()],
    verdict: Verdict,
    /// The line of the history that is being checked.
    place: usize,
}

pub(super) fn check(history: &[Event]) -> Verdict {
    let mut checker = Checker::default();
    for event in history {
        if let Event::Destroyed(lines) = event {
            checker
                .writers
                .iter_mut()
                .enumerate()
                .for_each(|(writer, known)| known.destroyed.extend(lines.of(writer)));
        }
    }
    for event in history {
        checker.place += 1;
        checker.apply(event);
    }
    checker.verdict.lines = checker.writers.iter().map(|known| u64::from(known.written)).sum();
    checker.verdict
}

impl Checker {
    fn apply(&mut self, event: &Event) {
        match event {
            Event::Fault(_) => self.verdict.faults += 1,
            Event::Healed | Event::Destroyed(_) => {}
            Event::Written { writer, lines } => self.writers[*writer].written = *lines,
            Event::Acknowledged { writer, lines } => self.writers[*writer].acknowledged = *lines,
            Event::Asked => {
                self.writers.iter_mut().for_each(|known| known.due = known.acknowledged)
            }
            Event::Answer { only, is_complete, lines } => {
                self.check_answer(*only, *is_complete, lines)
            }
            Event::Read(lines) => self.check_follower("the reader", lines, true),
            Event::Tailed { lines, told_of_gap } => {
                self.check_follower("the tail", lines, !told_of_gap)
            }
            Event::Kept { stores, archive } => self.check_copies(stores, archive),
            Event::Failed(what) => {
                self.verdict.violations.push(format!("event {}: {what}", self.place))
            }
        }
    }

    fn forbid(&mut self, what: &str, writer: usize, numbers: Vec<u32>) {
        if let [first, ..] = numbers[..] {
            let (place, count, name) = (self.place, numbers.len(), WRITERS[writer].name);
            self.verdict
                .violations
                .push(format!("event {place}: {what}: {count} lines of {name}, from {first}"));
        }
    }

    /// How often each written line is there. Any other is a violation.
    fn count(&mut self, whose: &str, lines: &Lines, writer: usize) -> Vec<u32> {
        let (mut counts, mut invented) =
            (vec![0; self.writers[writer].written as usize], Vec::new());
        for number in lines.of(writer) {
            self.verdict.records_checked += 1;
            counts
                .get_mut(number as usize)
                .map_or_else(|| invented.push(number), |count| *count += 1);
        }
        self.forbid(&format!("{whose} has what was never written"), writer, invented);
        if let (0, Some(line)) = (writer, lines.foreign.first()) {
            self.verdict
                .violations
                .push(format!("event {}: {whose} has the line {line:?}", self.place));
        }
        counts
    }

    fn may_be_lost(&self, writer: usize, number: u32) -> bool {
        !WRITERS[writer].is_replicated && self.writers[writer].destroyed.contains(&number)
    }

    fn check_answer(&mut self, only: Option<usize>, is_complete: bool, lines: &Lines) {
        *if is_complete {
            &mut self.verdict.complete_answers
        } else {
            &mut self.verdict.partial_answers
        } += 1;
        for writer in 0..WRITERS.len() {
            let counts = self.count("an answer", lines, writer);
            self.forbid("an answer repeats", writer, numbers(&counts, |_, count| count > 1));
            let backwards =
                lines.runs[writer].windows(2).filter(|pair| pair[1].start < pair[0].end);
            self.forbid(
                "an answer is out of order",
                writer,
                backwards.map(|pair| pair[1].start).collect(),
            );
            let known = &mut self.writers[writer];
            known.seen.resize(counts.len(), false);
            if is_complete && only.is_none_or(|only| only == writer) {
                let known = &self.writers[writer];
                // A line that was seen and then destroyed is sent again, unless it was acknowledged.
                let is_due = |number: u32| {
                    (number < known.due && !self.may_be_lost(writer, number))
                        || (known.seen[number as usize] && !known.destroyed.contains(&number))
                };
                self.forbid(
                    "a complete answer lacks",
                    writer,
                    numbers(&counts, |number, count| count == 0 && is_due(number)),
                );
            }
            self.writers[writer]
                .seen
                .iter_mut()
                .zip(counts)
                .for_each(|(seen, count)| *seen |= count > 0);
        }
    }

    fn check_follower(&mut self, whose: &str, lines: &Lines, is_complete: bool) {
        for writer in 0..WRITERS.len() {
            let counts = self.count(whose, lines, writer);
            // A batch whose first copy is destroyed takes the place of its next.
            let repeated = numbers(&counts, |number, count| {
                count > 1 && !self.writers[writer].destroyed.contains(&number)
            });
            self.forbid(&format!("{whose} repeats"), writer, repeated);
            let missing = numbers(&counts, |number, count| {
                count == 0 && is_complete && !self.may_be_lost(writer, number)
            });
            self.forbid(&format!("{whose} lacks"), writer, missing);
        }
    }

    fn check_copies(&mut self, stores: &[Lines], archive: &Lines) {
        for writer in 0..WRITERS.len() {
            let held: Vec<_> =
                stores.iter().map(|store| self.count("a store", store, writer)).collect();
            let is_short =
                |number: u32| held.iter().filter(|counts| counts[number as usize] > 0).count() < 2;
            let archived = self.count("the archive", archive, writer);
            let short = numbers(&archived, |number, count| {
                count == 0 && is_short(number) && !self.may_be_lost(writer, number)
            });
            self.forbid("neither two stores nor the archive have", writer, short);
        }
    }
}

fn numbers(counts: &[u32], is_wrong: impl Fn(u32, u32) -> bool) -> Vec<u32> {
    (0..)
        .zip(counts)
        .filter(|&(number, &count)| is_wrong(number, count))
        .map(|(number, _)| number)
        .collect()
}

#[test]
fn it_tells_each_broken_promise_from_what_is_allowed() {
    let lines = |writer, numbers: &[u32]| {
        Lines::parse(
            numbers
                .iter()
                .map(|&number| super::history::line(writer, number) + "\n")
                .collect::<String>()
                .as_bytes(),
        )
    };
    let answer = |is_complete, numbers: &[u32]| Event::Answer {
        only: None,
        is_complete,
        lines: lines(0, numbers),
    };
    let cases = [
        (vec![answer(true, &[0, 1])], ""),
        (vec![answer(false, &[1])], ""),
        (vec![answer(true, &[1]), Event::Destroyed(lines(0, &[0]))], ""),
        (vec![answer(true, &[1])], "complete answer lacks"),
        (vec![answer(false, &[2]), answer(true, &[0, 1])], "complete answer lacks"),
        (vec![answer(false, &[1, 1])], "repeats"),
        (vec![answer(false, &[1, 0])], "out of order"),
        (vec![answer(false, &[3])], "never written"),
        (vec![Event::Read(Lines::parse(b"fast 0 trace=0"))], "has the line"),
        (vec![Event::Read(lines(0, &[2, 0]))], "reader lacks"),
        (
            vec![Event::Kept {
                stores: vec![lines(0, &[0, 1, 1]), lines(0, &[0])],
                archive: lines(0, &[2]),
            }],
            "1 lines of fast, from 1",
        ),
    ];
    for (events, expected) in cases {
        let start = [
            Event::Written { writer: 0, lines: 3 },
            Event::Acknowledged { writer: 0, lines: 2 },
            Event::Asked,
        ];
        let found =
            check(&start.into_iter().chain(events).collect::<Vec<_>>()).violations.join("\n");
        assert!(
            found.contains(expected) && found.is_empty() == expected.is_empty(),
            "{expected:?} in {found:?}"
        );
    }
}

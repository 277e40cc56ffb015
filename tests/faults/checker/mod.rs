//! Checks a history against the guarantees in `docs/reliability.md`.
//!
//! A line is owed to a search if it was acknowledged, or was in another answer, before the search
//! began. A complete answer must have every line that it is owed, unless `losses` excuses it.

mod losses;
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use self::losses::Losses;
use super::history::{Answer, Cause, Copies, Entry, Event, Moment, Search, Take};
use super::layout::COPIES;
use super::lines::{Line, Lines, WRITERS};

#[derive(Debug, Default)]
pub(super) struct Verdict {
    pub faults: usize,
    pub acts: usize,
    pub lines: usize,
    pub records_checked: u64,
    pub complete_answers: usize,
    /// How many of the complete answers had `--limit` or `--last`.
    pub limited_answers: usize,
    /// How many of the complete answers were grouped counts.
    pub grouped_answers: usize,
    /// How many of the complete answers lack lines that only [`Cause::Replaced`] excuses.
    pub excepted_answers: usize,
    pub partial_answers: usize,
    pub violations: Vec<String>,
}

impl std::fmt::Display for Verdict {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { faults, acts, lines, records_checked, grouped_answers, .. } = self;
        let Self { complete_answers, limited_answers, excepted_answers, partial_answers, .. } =
            self;
        write!(
            f,
            "{faults} faults, {acts} acts, {lines} lines, {complete_answers} complete answers \
             ({limited_answers} limited, {grouped_answers} grouped), {partial_answers} other answers, \
             {records_checked} records checked, {} violations\n\
             {excepted_answers} complete answers lacked lines under the one exception: a new node \
             had had a dead node's address for --cluster.forget-replaced-after",
            self.violations.len()
        )
    }
}

/// The moments at which a line was first acknowledged, resent, seen, evicted and deleted.
#[derive(Clone, Copy)]
struct Timeline {
    acknowledged: Moment,
    resent: Moment,
    seen: Moment,
    evicted: Moment,
    deleted: Moment,
}

impl Timeline {
    const WRITTEN: Self = Self {
        acknowledged: Moment::NEVER,
        resent: Moment::NEVER,
        seen: Moment::NEVER,
        evicted: Moment::NEVER,
        deleted: Moment::NEVER,
    };
}

/// A value for each line that has been written.
struct ByLine<T>([Vec<T>; WRITERS.len()]);

impl<T> ByLine<T> {
    fn get(&self, line: Line) -> Option<&T> {
        self.0[line.writer].get(line.number as usize)
    }

    fn get_mut(&mut self, line: Line) -> Option<&mut T> {
        self.0[line.writer].get_mut(line.number as usize)
    }

    fn lines_where(&self, mut is_wanted: impl FnMut(Line, &T) -> bool) -> Vec<Line> {
        let mut lines = Vec::new();
        for (writer, values) in self.0.iter().enumerate() {
            let all = (0..).map(|number| Line { writer, number }).zip(values);
            lines.extend(all.filter_map(|(line, value)| is_wanted(line, value).then_some(line)));
        }
        lines
    }
}

impl<T> std::ops::Index<Line> for ByLine<T> {
    type Output = T;

    fn index(&self, line: Line) -> &T {
        &self.0[line.writer][line.number as usize]
    }
}

struct Checker {
    timelines: ByLine<Timeline>,
    losses: Losses,
    verdict: Verdict,
    /// The number of the entry that is being checked, which is its line in `history.jsonl`.
    place: usize,
    now: Moment,
    latest_act: Option<String>,
}

pub(super) fn check(history: &[Entry]) -> Verdict {
    let mut checker = Checker {
        timelines: ByLine(Default::default()),
        losses: Losses::of(history),
        verdict: Verdict::default(),
        place: 0,
        now: Moment(0),
        latest_act: None,
    };
    for (index, entry) in history.iter().enumerate() {
        (checker.place, checker.now) = (index + 1, entry.at);
        checker.apply(&entry.event, &history[index + 1..]);
    }
    checker.verdict.lines = checker.timelines.0.iter().map(Vec::len).sum();
    checker.verdict
}

/// Returns the lines that a deletion has certainly removed.
pub(super) fn deleted_lines(history: &[Entry]) -> BTreeSet<Line> {
    let deleted = history.iter().filter_map(|entry| match &entry.event {
        Event::Deleted(lines) => Some(lines.iter()),
        _ => None,
    });
    deleted.flatten().collect()
}

/// Returns the next complete answer to a search for everything. It shows the order among the
/// writers.
fn next_whole_answer(later: &[Entry]) -> Option<&Lines> {
    later.iter().find_map(|entry| match &entry.event {
        Event::Answer(answer) if answer.is_complete && answer.search == Search::default() => {
            Some(&answer.lines)
        }
        _ => None,
    })
}

/// Returns the lines in the order in which a search takes them.
fn as_taken(lines: &Lines, take: Take) -> Vec<Line> {
    match take {
        Take::Last(_) => lines.iter().rev().collect(),
        Take::All | Take::First(_) => lines.iter().collect(),
    }
}

/// How far a limited search got. This separates the lines that the search must have returned from
/// those beyond its limit.
struct Reach {
    take: Take,
    /// For each writer, the number of the last line that the search took.
    furthest: BTreeMap<usize, u32>,
    /// The lines that precede, in an unlimited answer, some line that the search took.
    passed: BTreeSet<Line>,
}

impl Reach {
    /// Returns `None` if the limit cut nothing off, in which case the answer must have every match.
    fn of(answer: &Answer, whole: Option<&Lines>) -> Option<Self> {
        let take = answer.search.take;
        let (Take::First(limit) | Take::Last(limit)) = take else { return None };
        let taken = as_taken(&answer.lines, take);
        if taken.len() < limit {
            return None;
        }
        let (mut passed, returned) =
            (whole.map_or(Vec::new(), |whole| as_taken(whole, take)), answer.lines.to_set());
        passed.truncate(passed.iter().rposition(|line| returned.contains(line)).unwrap_or(0));
        let furthest = taken.iter().map(|line| (line.writer, line.number)).collect();
        Some(Self { take, furthest, passed: passed.into_iter().collect() })
    }

    fn has_passed(&self, line: Line) -> bool {
        let is_nearer = |&furthest: &u32| match self.take {
            Take::Last(_) => line.number > furthest,
            Take::All | Take::First(_) => line.number < furthest,
        };
        self.furthest.get(&line.writer).is_some_and(is_nearer) || self.passed.contains(&line)
    }
}

impl Checker {
    fn apply(&mut self, event: &Event, later: &[Entry]) {
        match event {
            Event::Fault(_) => self.verdict.faults += 1,
            Event::Act(act) => {
                self.verdict.acts += 1;
                self.latest_act = Some(act.clone());
            }
            Event::Healed | Event::Step(_) | Event::Lost { .. } | Event::Returned(_) => {}
            Event::Written { writer, lines } => {
                self.timelines.0[*writer].resize(*lines as usize, Timeline::WRITTEN)
            }
            Event::Acknowledged { writer, lines } => {
                let timelines = self.timelines.0[*writer][..*lines as usize].iter_mut().rev();
                let new = timelines.take_while(|line| line.acknowledged == Moment::NEVER);
                new.for_each(|line| line.acknowledged = self.now);
            }
            Event::Resent { writer, lines } => {
                self.mark(&Lines::numbered(*writer, 0..*lines), |line| &mut line.resent)
            }
            Event::Evicted(lines) => self.mark(lines, |line| &mut line.evicted),
            Event::Deleted(lines) => self.mark(lines, |line| &mut line.deleted),
            Event::Answer(answer) => self.check_answer(answer, later),
            Event::Read(lines) => self.check_follower("the reader", lines, true),
            Event::Tailed { lines, told_of_gap } => {
                self.check_follower("the tail", lines, !told_of_gap)
            }
            Event::Kept(stock) => _ = self.check_enough_copies(stock),
            Event::Repaired(stock) => self.check_exact_copies(stock),
            Event::Failed(what) => self.report(what),
        }
    }

    fn mark(&mut self, lines: &Lines, moment_of: fn(&mut Timeline) -> &mut Moment) {
        for line in lines.iter() {
            if let Some(moment) = self.timelines.get_mut(line).map(moment_of) {
                *moment = self.now.min(*moment);
            }
        }
    }

    fn report(&mut self, what: &str) {
        let act = self.latest_act.as_ref().map_or(String::new(), |act| format!(", after {act}"));
        self.verdict.violations.push(format!("event {} at {}{act}: {what}", self.place, self.now));
    }

    /// Reports a violation for these lines, if there are any.
    fn forbid(&mut self, what: &str, lines: &[Line]) {
        if let [Line { writer, number }, ..] = lines {
            let (count, name) = (lines.len(), WRITERS[*writer].name);
            self.report(&format!("{what}: {count} lines, from {name} {number}"));
        }
    }

    fn zeroes(&self) -> ByLine<usize> {
        ByLine(self.timelines.0.each_ref().map(|lines| vec![0; lines.len()]))
    }

    /// Counts how often each written line occurs. A line that was never written is a violation.
    fn count(&mut self, whose: &str, lines: &Lines) -> ByLine<usize> {
        let (mut counts, mut invented) = (self.zeroes(), Vec::new());
        for line in lines.iter() {
            self.verdict.records_checked += 1;
            counts.get_mut(line).map_or_else(|| invented.push(line), |count| *count += 1);
        }
        self.forbid(&format!("{whose} has what was never written"), &invented);
        if let Some(text) = lines.foreign.first() {
            self.report(&format!("{whose} has the line {text:?}"));
        }
        counts
    }

    fn check_answer(&mut self, answer: &Answer, later: &[Entry]) {
        let Search { only, take, is_grouped } = answer.search;
        let kind = if answer.is_complete { "complete" } else { "partial" };
        let limit = if take == Take::All { String::new() } else { format!(" to {take:?}") };
        let form = if is_grouped { "grouped count" } else { "answer" };
        let whose = format!("a {kind} {form}{limit} from {}", answer.node);
        let counts = self.count(&whose, &answer.lines);
        self.forbid(&format!("{whose} repeats"), &counts.lines_where(|_, &count| count > 1));

        let mut latest = [None; WRITERS.len()];
        let is_backwards = |line: &Line| latest[line.writer].replace(*line) > Some(*line);
        let backwards = Vec::from_iter(answer.lines.iter().filter(is_backwards));
        self.forbid(&format!("{whose} is out of order"), &backwards);

        let is_other = |line: &Line| only.is_some_and(|only| only != line.writer);
        let others = Vec::from_iter(answer.lines.iter().filter(is_other));
        self.forbid(&format!("{whose} has another stream"), &others);
        if let Take::First(limit) | Take::Last(limit) = take {
            let excess = Vec::from_iter(answer.lines.iter().skip(limit));
            self.forbid(&format!("{whose} goes past its limit"), &excess);
        }

        if answer.is_complete {
            self.check_completeness(&whose, answer, &counts, later);
        } else {
            self.verdict.partial_answers += 1;
        }
        self.mark(&answer.lines, |line| &mut line.seen);
    }

    fn check_completeness(
        &mut self,
        whose: &str,
        answer: &Answer,
        counts: &ByLine<usize>,
        later: &[Entry],
    ) {
        let (Search { only, take, is_grouped }, asked) = (answer.search, answer.asked);
        let (reach, mut is_excepted) = (Reach::of(answer, next_whole_answer(later)), false);
        let missing = self.timelines.lines_where(|line, timeline| {
            let is_lacking = counts[line] == 0
                && timeline.acknowledged.min(timeline.resent).min(timeline.seen) < asked
                && only.is_none_or(|only| only == line.writer)
                && reach.as_ref().is_none_or(|reach| reach.has_passed(line));
            is_lacking && {
                let is_elsewhere = timeline.resent < asked
                    || (timeline.acknowledged < asked && WRITERS[line.writer].is_replicated);
                let excuse = self.losses.excuse(line, is_elsewhere, &(asked..self.now));
                is_excepted |= excuse == Some(Cause::Replaced);
                excuse.is_none()
            }
        });
        self.forbid(&format!("{whose} lacks"), &missing);
        let is_deleted =
            |line: &Line| self.timelines.get(*line).is_some_and(|line| line.deleted < asked);
        let deleted = Vec::from_iter(answer.lines.iter().filter(is_deleted));
        self.forbid(&format!("{whose} has what was deleted"), &deleted);

        self.verdict.complete_answers += 1;
        self.verdict.limited_answers += usize::from(take != Take::All);
        self.verdict.grouped_answers += usize::from(is_grouped);
        self.verdict.excepted_answers += usize::from(is_excepted);
    }

    /// Returns the cause for which the line may be gone at the end of the run, when every line has
    /// been acknowledged.
    fn final_excuse(&self, line: Line) -> Option<Cause> {
        let is_elsewhere =
            WRITERS[line.writer].is_replicated || self.timelines[line].resent < self.now;
        self.losses.excuse(line, is_elsewhere, &(self.now..self.now))
    }

    fn check_follower(&mut self, whose: &str, lines: &Lines, is_complete: bool) {
        let counts = self.count(whose, lines);
        let repeated =
            counts.lines_where(|line, &count| count > 1 && !self.losses.may_be_read_twice(line));
        self.forbid(&format!("{whose} repeats"), &repeated);
        // Eviction is no excuse: only old lines are evicted, and a follower has received them by
        // then.
        let missing = counts.lines_where(|line, &count| {
            count == 0
                && is_complete
                && self.final_excuse(line).is_none_or(|cause| cause == Cause::Evicted)
        });
        self.forbid(&format!("{whose} lacks"), &missing);
    }

    /// Returns how many stores hold each line.
    fn check_enough_copies(&mut self, stock: &Copies) -> ByLine<usize> {
        let mut holders = self.zeroes();
        for store in &stock.stores {
            for line in self.count("a store", store).lines_where(|_, &count| count > 0) {
                holders.0[line.writer][line.number as usize] += 1;
            }
        }
        let archived = self.count("the archive", &stock.archive);
        let short = holders.lines_where(|line, &copies| {
            // A store refuses a copy of what it has evicted, so there may be no store for a second
            // copy.
            let wanted = if self.timelines[line].evicted < self.now { 1 } else { COPIES };
            copies < wanted && archived[line] == 0 && self.final_excuse(line).is_none()
        });
        self.forbid("too few stores have, and the archive lacks", &short);
        holders
    }

    fn check_exact_copies(&mut self, stock: &Copies) {
        let holders = self.check_enough_copies(stock);
        self.forbid("too many stores have", &holders.lines_where(|_, &copies| copies > COPIES));
        let deleted = holders
            .lines_where(|line, &copies| copies > 0 && self.timelines[line].deleted < self.now);
        self.forbid("a store has not erased what was deleted", &deleted);
    }
}

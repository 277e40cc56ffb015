//! Small histories that each break one guarantee, and similar histories that are allowed.

use super::*;

const FAST: usize = 0;
const BULK: usize = 2;

fn fast(numbers: &[u32]) -> Lines {
    numbers.iter().map(|&number| Line { writer: FAST, number }).collect()
}

/// Builds a history with one moment for each event. At its start, `fast` has written four lines, of
/// which three are acknowledged.
struct Story(Vec<Entry>);

fn story() -> Story {
    Story(Vec::new())
        .then(Event::Written { writer: FAST, lines: 4 })
        .then(Event::Acknowledged { writer: FAST, lines: 3 })
}

impl Story {
    fn now(&self) -> Moment {
        Moment(self.0.len() as u64)
    }

    fn then(mut self, event: Event) -> Self {
        self.0.push(Entry { clock: String::new(), at: self.now(), event });
        self
    }

    fn with_a_bulk_line(self) -> Self {
        self.then(Event::Written { writer: BULK, lines: 1 })
            .then(Event::Acknowledged { writer: BULK, lines: 1 })
    }

    fn answer(self, take: Take, is_complete: bool, lines: Lines) -> Self {
        let (search, asked) = (Search { take, ..Search::default() }, self.now());
        self.then(Event::Answer(Answer { node: String::new(), search, asked, is_complete, lines }))
    }

    fn complete(self, numbers: &[u32]) -> Self {
        self.answer(Take::All, true, fast(numbers))
    }

    fn partial(self, numbers: &[u32]) -> Self {
        self.answer(Take::All, false, fast(numbers))
    }

    fn resend(self, lines: u32) -> Self {
        self.then(Event::Resent { writer: FAST, lines })
    }

    fn lose(self, cause: Cause, lines: Lines) -> Self {
        let from = self.now();
        self.then(Event::Lost { cause, lines, from })
    }

    #[track_caller]
    fn passes(self) -> Verdict {
        let verdict = check(&self.0);
        assert_eq!(verdict.violations, [""; 0]);
        verdict
    }

    #[track_caller]
    fn breaks(self, promise: &str) {
        let found = check(&self.0).violations;
        assert!(matches!(&found[..], [only] if only.contains(promise)), "{found:?}");
    }
}

fn stock(stores: &[&[u32]], archive: &[u32]) -> Copies {
    Copies { stores: stores.iter().map(|numbers| fast(numbers)).collect(), archive: fast(archive) }
}

#[test]
fn an_answer_has_written_lines_once_and_in_order() {
    story().partial(&[1]).passes();
    story().partial(&[1, 1]).breaks("repeats");
    story().partial(&[1, 0]).breaks("out of order");
    story().partial(&[4]).breaks("never written");
    story().answer(Take::All, false, Lines::parse(b"fast 0 trace=0")).breaks("has the line");
}

#[test]
fn a_complete_answer_has_what_was_acknowledged_or_seen_before_it_began() {
    story().complete(&[0, 1, 2]).passes();
    story().complete(&[1, 2]).breaks("lacks: 1 lines, from fast 0");
    story().partial(&[3]).complete(&[0, 1, 2]).breaks("lacks: 1 lines, from fast 3");
}

#[test]
fn a_limited_answer_is_exactly_the_first_or_last_lines() {
    let limited = |take, numbers| story().answer(take, true, fast(numbers));
    limited(Take::First(2), &[0, 1]).passes();
    limited(Take::Last(2), &[1, 2]).passes();
    limited(Take::Last(2), &[2, 3]).passes();
    limited(Take::First(9), &[0, 1, 2]).passes();
    limited(Take::First(2), &[1, 2]).breaks("lacks");
    limited(Take::Last(2), &[0, 1]).breaks("lacks");
    limited(Take::First(2), &[0]).breaks("lacks");
    limited(Take::First(2), &[0, 1, 2]).breaks("past its limit");

    let whole: Lines = Lines::numbered(BULK, 0..1).iter().chain(fast(&[0, 1, 2]).iter()).collect();
    let among_writers = |take, numbers| {
        let story = story().with_a_bulk_line().answer(take, true, fast(numbers));
        story.answer(Take::All, true, whole.clone())
    };
    among_writers(Take::Last(2), &[1, 2]).passes();
    among_writers(Take::First(2), &[0, 1]).breaks("lacks: 1 lines, from bulk 0");
}

#[test]
fn a_loss_excuses_only_its_own_lines_and_only_while_it_lasts() {
    let lost = || story().lose(Cause::Forgotten, fast(&[0]));
    lost().complete(&[1, 2]).passes();
    lost().complete(&[2]).breaks("from fast 1");
    lost().then(Event::Returned(fast(&[0]))).complete(&[1, 2]).breaks("lacks");
    story().complete(&[1, 2]).lose(Cause::Destroyed, fast(&[0])).breaks("lacks");

    let bulk_lost = |cause| story().with_a_bulk_line().lose(cause, Lines::numbered(BULK, 0..1));
    bulk_lost(Cause::Destroyed).complete(&[0, 1, 2]).breaks("from bulk 0");
    bulk_lost(Cause::Evicted).complete(&[0, 1, 2]).passes();
    let archived = Event::Kept(stock(&[], &[0, 1, 2, 3]));
    story().lose(Cause::Evicted, fast(&[0])).complete(&[1, 2]).then(archived).breaks("lacks");
}

#[test]
fn the_exception_for_a_replaced_node_begins_at_its_time_and_is_counted() {
    let replaced =
        |from| story().then(Event::Lost { cause: Cause::Replaced, lines: fast(&[0]), from });
    replaced(Moment(100)).complete(&[1, 2]).breaks("lacks");
    assert_eq!(replaced(Moment(0)).complete(&[1, 2]).passes().excepted_answers, 1);
    let forgotten = replaced(Moment(0)).lose(Cause::Forgotten, fast(&[0]));
    assert_eq!(forgotten.complete(&[1, 2]).passes().excepted_answers, 0);
}

#[test]
fn deleted_lines_leave_answers_and_disks() {
    let deleted = || story().lose(Cause::Deleted, fast(&[0, 1])).then(Event::Deleted(fast(&[0])));
    deleted().complete(&[2]).complete(&[1, 2]).passes();
    deleted().complete(&[0, 2]).breaks("has what was deleted");
    deleted().then(Event::Repaired(stock(&[&[2, 3], &[2, 3]], &[]))).passes();
    deleted().then(Event::Repaired(stock(&[&[0, 2, 3], &[2, 3]], &[]))).breaks("not erased");
}

#[test]
fn a_reader_has_each_line_once_also_from_a_node_that_returns() {
    let read = |numbers| Event::Read(fast(numbers));
    story().then(read(&[3, 0, 1, 2])).passes();
    story().then(read(&[0, 1, 2])).breaks("reader lacks");
    story().then(read(&[0, 0, 1, 2, 3])).breaks("reader repeats");
    let lost = || story().lose(Cause::Replaced, fast(&[0]));
    lost().then(read(&[1, 2, 3])).passes();
    lost().then(Event::Returned(fast(&[0]))).then(read(&[1, 2, 3])).breaks("reader lacks");
}

#[test]
fn each_line_has_neither_too_few_copies_nor_too_many() {
    let all = &[0, 1, 2, 3];
    story().then(Event::Kept(stock(&[all, all, all], &[]))).passes();
    story().then(Event::Repaired(stock(&[all, &[0, 1], &[2]], &[3]))).passes();
    story().then(Event::Repaired(stock(&[all, all, &[2]], &[]))).breaks("too many");
    story().then(Event::Kept(stock(&[&[0, 1, 1, 2, 3], &[0, 2, 3]], &[]))).breaks("too few");
    let evicted = || story().then(Event::Evicted(fast(&[0])));
    evicted().then(Event::Kept(stock(&[all, &[1, 2, 3]], &[]))).passes();
    evicted().then(Event::Kept(stock(&[&[1, 2, 3], &[1, 2, 3]], &[]))).breaks("too few");
}

#[test]
fn the_loss_of_an_ingester_excuses_no_line_once_its_agent_has_had_to_resend_it() {
    for cause in [Cause::Destroyed, Cause::Forgotten, Cause::Replaced] {
        let lost = || story().lose(cause, fast(&[1, 3]));
        lost().complete(&[0, 2]).resend(4).complete(&[0, 1, 2, 3]).passes();
        lost().resend(4).complete(&[0, 1, 2]).breaks("from fast 3");
        lost().resend(4).then(Event::Read(fast(&[0, 2, 3]))).breaks("the reader lacks");
    }
}

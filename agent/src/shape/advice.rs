//! Tells the operator, once for each input, when its lines are not dated or joined as asked.

use oklog_common::source::Source;
use oklog_common::time::UnixMillis;
use oklog_common::visible::Visible;

use super::multiline::{self, Multiline, Step};
use super::rules::MAX_ATTRIBUTE_BYTES;
use super::timestamp::{Finding, Habits};
use super::{RecordSink, Rules, ansi};
use crate::notices::Topic;
use crate::status::Dating;

const MAX_QUOTED_BYTES: usize = 200;
/// An input that is never idle is reviewed after this many records.
const RECORDS_BEFORE_REVIEW: u64 = 1000;
/// For an input without times, the line to quote is chosen from this many first records.
const RECORDS_TO_SAMPLE: u64 = 20;
/// If this many consecutive times were taken for message text, they are likelier the lines' own
/// times, and the operator is told.
const MAX_PASSED_OVER: u8 = 5;
const EXAMPLE: &str = "--timestamp '%d/%m/%Y %H:%M:%S'";

/// The input that advice is about.
#[derive(Clone, Copy)]
pub(super) struct AdviceSubject<'a> {
    pub rules: &'a Rules,
    pub source: &'a Source,
    pub habits: &'a Habits,
    /// Some line has had a time, perhaps before a restart.
    pub has_time: bool,
    pub written_by: UnixMillis,
}

/// The state of the advice on one topic.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum AdviceState {
    #[default]
    Nothing,
    /// The advice was given, and is withdrawn if a later line proves it wrong.
    Provisional,
    Withdrawn,
    /// The advice is about a line that has been shipped, so it is never withdrawn.
    Permanent,
}

#[derive(Debug, Default)]
pub(super) struct Adviser {
    records: u64,
    dated_records: u64,
    of_times: AdviceState,
    /// The line to quote while no line has had a time that is beyond doubt.
    sample: Vec<u8>,
    is_sample_chosen: bool,
    passed_over: u8,
    /// A line was left undated, because the previous time may be only a date in a message.
    has_withheld_time: bool,

    of_joins: AdviceState,
    unmatched_lines: u64,
    has_match: bool,

    has_left_out_attributes: bool,
}

impl Adviser {
    /// Returns the dating summary for the status. `form` is `None` if no line's own text gave a
    /// time.
    pub(super) fn dating(&self, form: Option<String>) -> Option<Dating> {
        let Self { records, dated_records, .. } = *self;
        let form = form.or_else(|| (dated_records > 0).then(|| "container runtime".to_owned()));
        (records > 0).then_some(Dating { form, records, dated_records })
    }

    #[inline]
    pub(super) fn note_step(&mut self, step: Step) {
        match step {
            Step::Start(_) => self.has_match = true,
            Step::Join(_) | Step::Hold(_) => self.unmatched_lines += 1,
        }
    }

    /// Counts a shipped record, and gives advice if needed. `finding` is what the record's first
    /// line said of its time.
    #[inline]
    pub(super) fn note_record(
        &mut self,
        finding: Finding,
        record: &[u8],
        input: AdviceSubject<'_>,
        sink: &mut impl RecordSink,
    ) {
        self.records += 1;
        if finding.time().is_some() {
            (self.dated_records, self.passed_over) = (self.dated_records + 1, 0);
        }
        let is_ordinary =
            matches!(finding, Finding::Time(_) | Finding::Nothing) && input.is_dated();
        if !is_ordinary && self.of_times != AdviceState::Permanent {
            self.examine(finding, input.first_line(record), input, sink);
        }
        if self.records == RECORDS_BEFORE_REVIEW
            || (self.of_times == AdviceState::Provisional && input.is_dated())
        {
            self.review(input, sink);
        }
    }

    #[cold]
    fn examine(
        &mut self,
        finding: Finding,
        line: &[u8],
        input: AdviceSubject<'_>,
        sink: &mut impl RecordSink,
    ) {
        let name = input.name();
        self.passed_over = self.passed_over.saturating_add((finding == Finding::PassedOver).into());
        self.has_withheld_time |= finding.time().is_none() && input.habits.is_unproven();
        let message = match finding {
            Finding::WithDoubtfulEnding(time) => format!(
                "in a line of {name}, the word after the clock may be part of the time or of the \
                 message, and the line was dated {time}: {}; give the log's format, as in \
                 {EXAMPLE}, with %Z or %p if it has a zone or AM and PM",
                quote(line)
            ),
            Finding::InGuessedZone(_, offset) => format!(
                "a line of {name} names a zone that is unknown or has several meanings, and was \
                 read as UTC{offset}: {}; name the log's zone, as in --timezone America/Chicago",
                quote(line)
            ),
            Finding::Unread | Finding::PassedOver
                if finding == Finding::Unread || self.passed_over >= MAX_PASSED_OVER =>
            {
                let instead = match input.has_time && !input.habits.is_unproven() {
                    true => "an earlier line's",
                    false => "the time at which it is read",
                };
                format!(
                    "a line of {name} seems to have a time that was not read, so it takes \
                     {instead}: {}; {}",
                    quote(line),
                    input.remedy(line)
                )
            }
            _ => return self.offer_sample(finding, line, input),
        };
        if self.of_times == AdviceState::Provisional {
            sink.withdraw(Topic::Undated, name);
        }
        sink.advise(Topic::Timestamps, name, &message);
        (self.of_times, self.sample) = (AdviceState::Permanent, Vec::new());
    }

    /// Considers `line` as the line to quote. The best line has a doubtful time, the next best has
    /// a time that a format could read, and the fallback is the first line.
    fn offer_sample(&mut self, finding: Finding, line: &[u8], input: AdviceSubject<'_>) {
        if self.of_times != AdviceState::Nothing || input.is_dated() || line.trim_ascii().is_empty()
        {
            return;
        }
        let may_have_time = || {
            self.records <= RECORDS_TO_SAMPLE
                && !self.is_sample_chosen
                && !input.formats(line).is_empty()
        };
        let is_chosen = finding.time().is_some() || may_have_time();
        if is_chosen || self.sample.is_empty() {
            self.sample = line[..line.len().min(MAX_QUOTED_BYTES + 1)].to_vec();
            self.is_sample_chosen = is_chosen;
        }
    }

    /// Gives or withdraws the advice that is about the input as a whole.
    pub(super) fn review(&mut self, input: AdviceSubject<'_>, sink: &mut impl RecordSink) {
        match self.of_times {
            // Later times inside messages show that the undated lines could have inherited a time.
            AdviceState::Nothing | AdviceState::Provisional
                if input.is_dated() && self.has_withheld_time && !input.habits.is_settled() =>
            {
                let message = format!(
                    "the times of {} are inside its messages, so the lines between the first \
                     two took the time at which they were read; give their format, as in {EXAMPLE}",
                    input.name()
                );
                sink.advise(Topic::Timestamps, input.name(), &message);
                (self.of_times, self.sample) = (AdviceState::Permanent, Vec::new());
            }
            AdviceState::Nothing | AdviceState::Provisional if input.is_dated() => {
                if self.of_times == AdviceState::Provisional {
                    sink.withdraw(Topic::Timestamps, input.name());
                    sink.withdraw(Topic::Undated, input.name());
                }
                (self.of_times, self.sample) = (AdviceState::Withdrawn, Vec::new());
            }
            // A time after one word is in doubt only while other lines have none.
            AdviceState::Nothing
                if self.dated_records == self.records && !input.habits.has_read_text() => {}
            AdviceState::Nothing if !self.sample.is_empty() => {
                let (name, line) = (input.name(), std::mem::take(&mut self.sample));
                let problem = match input.has_time {
                    true if self.has_withheld_time => format!(
                        "the only time in {name} is inside a message, so the other lines take \
                         the time at which they are read"
                    ),
                    true => format!(
                        "the only time in {name} is inside a message, and may not be its own"
                    ),
                    false => format!(
                        "no line of {name} has a time that could be read, so each takes the \
                         time at which it is read"
                    ),
                };
                // Suggest no format for a lone time, because all later lines would inherit that
                // time.
                let remedy = input.remedy(if input.has_time && self.dated_records < self.records {
                    &[]
                } else {
                    &line
                });
                let message = format!("{problem}: {}; {remedy}", quote(&line));
                let has_none = !input.has_time && input.formats(&line).is_empty();
                let topic = if has_none { Topic::Undated } else { Topic::Timestamps };
                sink.advise(topic, name, &message);
                self.of_times = AdviceState::Provisional;
            }
            _ => {}
        }
        let Some(Multiline::StartsWith(start)) = &input.rules.multiline else { return };
        match self.of_joins {
            AdviceState::Nothing if !self.has_match && self.unmatched_lines > 0 => {
                let message = format!(
                    "--multiline {} matches no line of {}, so its lines are joined into one \
                     record; write auto, or a regex that matches the first line of each record",
                    quote(start.as_str().as_bytes()),
                    input.name()
                );
                sink.advise(Topic::Joins, input.name(), &message);
                self.of_joins = AdviceState::Provisional;
            }
            AdviceState::Provisional if self.has_match => {
                sink.withdraw(Topic::Joins, input.name());
                self.of_joins = AdviceState::Withdrawn;
            }
            _ => {}
        }
    }

    pub(super) fn left_out_attributes(
        &mut self,
        input: AdviceSubject<'_>,
        sink: &mut impl RecordSink,
    ) {
        if !std::mem::replace(&mut self.has_left_out_attributes, true) {
            let message = format!(
                "a line of {} has over {} KiB of attributes; those that do not fit are left out",
                input.name(),
                MAX_ATTRIBUTE_BYTES >> 10
            );
            sink.advise(Topic::LongLines, input.name(), &message);
        }
    }

    pub(super) fn withdraw(&mut self, input: AdviceSubject<'_>, sink: &mut impl RecordSink) {
        for topic in [Topic::Timestamps, Topic::Undated, Topic::Joins, Topic::LongLines] {
            sink.withdraw(topic, input.name());
        }
    }
}

impl<'a> AdviceSubject<'a> {
    fn name(self) -> &'a str {
        let journal = || self.source.label("priority").map(|_| "the journal");
        self.source.label("file").or(self.source.label("unit")).or_else(journal).unwrap_or("stdin")
    }

    #[inline]
    fn is_dated(self) -> bool {
        self.has_time && !self.habits.is_doubtful()
    }

    fn first_line(self, record: &[u8]) -> &[u8] {
        multiline::first_line(self.rules.without_prefix(record))
    }

    fn formats(self, line: &[u8]) -> Vec<String> {
        let Some(timestamps) = &self.rules.timestamps else { return Vec::new() };
        timestamps.suggest(&ansi::plain(line), self.written_by)
    }

    fn remedy(self, line: &[u8]) -> String {
        let has_format =
            self.rules.timestamps.as_ref().is_some_and(|given| given.format().is_some());
        let or_auto = if has_format { ", or --timestamp auto" } else { "" };
        match self.formats(line).as_slice() {
            [] => format!(
                "if it has a date and a time, give their format, as in {EXAMPLE}{or_auto}; \
                 otherwise use --timestamp read"
            ),
            [only] => format!("try --timestamp '{only}'{or_auto}"),
            [first, others @ ..] => format!(
                "its date can be read in several ways, so try --timestamp '{first}' or '{}'",
                others.join("' or '")
            ),
        }
    }
}

fn quote(line: &[u8]) -> String {
    let is_boundary = |&end: &usize| line.get(end).is_none_or(|byte| byte & 0xc0 != 0x80);
    let end = (0..=line.len().min(MAX_QUOTED_BYTES)).rfind(is_boundary).unwrap_or(0);
    format!("\"{}{}\"", Visible::line(&line[..end]), if end < line.len() { "…" } else { "" })
}

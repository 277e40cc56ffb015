//! An app, a screen in memory, and a list of records that answers as a server would.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use crossterm::event::{KeyCode, KeyEvent, KeyModifiers, MouseEvent, MouseEventKind};
use jiff::tz::TimeZone;
use oklog_common::api::{Breakdown, Histogram, SourceCount, Statistics, Summary};
use oklog_common::id::{Counter, RecordId};
use oklog_common::pattern::Matcher;
use oklog_common::query::{Query, Take};
use oklog_common::record::Record;
use oklog_common::selector::Selector;
use oklog_common::source::Source;
use oklog_common::time::{TimeSpan, UnixMillis};
use ratatui::Terminal;
use ratatui::backend::TestBackend;
use ratatui::buffer::Buffer;
use ratatui::layout::Size;

use crate::app::{App, Effect, Live, Message, Reply, Request, Slot, Start, Ticket};
use crate::range::TimeRange;
use crate::view::{self, Theme};

/// 2026-01-15 12:00 UTC.
pub(super) const NOW: UnixMillis = UnixMillis::new(1_768_478_400_000);

pub(super) fn record(
    number: u64,
    time: UnixMillis,
    service: &str,
    text: impl Into<Vec<u8>>,
) -> Record {
    let labels = ["host=web-1".to_owned(), format!("file=/var/log/{service}.log")]
        .map(|label| label.parse().unwrap());
    let source = Source::new(format!("shop/{service}").parse().unwrap(), labels).unwrap();
    Record::new(RecordId::new(time, Counter::new(number.into())), Arc::new(source), text.into())
}

/// Returns a line for each second of the last hour, from two services, with errors from 11:20:05 to
/// 11:21:35.
pub(super) fn an_hour() -> Vec<Record> {
    let line = |second: u64| {
        let time = NOW.saturating_sub(Duration::from_secs(3600 - second));
        let trace = (second / 2).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        match (second % 2, second) {
            (0, _) => record(
                second,
                time,
                "web",
                format!("INFO GET /items/{second} trace_id={trace:016x}"),
            ),
            (_, 1203) => record(second, time, "db", "WARN pool shrunk to 5"),
            (_, 1205..=1295) => record(
                second,
                time,
                "db",
                format!(
                    r#"{{"level":"ERROR","msg":"timeout","db":{{"waited_ms":{second}}},"trace_id":"{trace:016x}"}}"#
                ),
            ),
            _ => record(second, time, "db", format!("DEBUG query {second} done")),
        }
    };
    (0..3600).map(line).collect()
}

pub(super) struct Rig {
    pub app: App,
    pub records: Vec<Record>,
    /// Every request fails with this.
    pub failure: Option<String>,
    /// Requests that are not answered yet.
    pub open: HashMap<Slot, (Ticket, Request)>,
    /// Every effect so far.
    pub effects: Vec<Effect>,
}

impl Rig {
    pub(super) fn new(records: Vec<Record>, pattern: &str, width: u16, height: u16) -> Self {
        let mut query = Query::default();
        query.patterns.main = pattern.to_owned();
        let app = App::new(Start {
            query,
            range: TimeRange::Last(Duration::from_secs(3600)),
            stores: Vec::new(),
            zone: TimeZone::fixed(jiff::tz::offset(1)),
            history: vec!["older".to_owned(), "newer".to_owned()],
            size: Size::new(width, height),
            now: NOW,
        });
        let mut rig =
            Self { app, records, failure: None, open: HashMap::new(), effects: Vec::new() };
        rig.collect_effects();
        rig.answer_all();
        rig
    }

    fn collect_effects(&mut self) {
        for effect in self.app.take_effects() {
            match &effect {
                Effect::Start(ticket, request) => {
                    _ = self.open.insert(ticket.slot, (*ticket, Request::clone(request)))
                }
                Effect::Cancel(slot) => _ = self.open.remove(slot),
                _ => {}
            }
            self.effects.push(effect);
        }
    }

    /// Sends a message, and answers nothing.
    pub(super) fn send(&mut self, message: Message) {
        self.app.update(message, NOW);
        self.collect_effects();
    }

    /// Presses keys without answering requests. `keys` holds names separated by spaces: `Enter`,
    /// `^R`, `S-Left`, or text to type.
    pub(super) fn press_only(&mut self, keys: &str) {
        for name in keys.split(' ') {
            let (modifiers, name) = match name.strip_prefix("S-") {
                Some(name) => (KeyModifiers::SHIFT, name),
                None => name
                    .strip_prefix('^')
                    .map_or((KeyModifiers::NONE, name), |name| (KeyModifiers::CONTROL, name)),
            };
            let codes = match name {
                "Enter" => vec![KeyCode::Enter],
                "Esc" => vec![KeyCode::Esc],
                "Tab" => vec![KeyCode::Tab],
                "Up" => vec![KeyCode::Up],
                "Down" => vec![KeyCode::Down],
                "Left" => vec![KeyCode::Left],
                "Right" => vec![KeyCode::Right],
                "PageUp" => vec![KeyCode::PageUp],
                "PageDown" => vec![KeyCode::PageDown],
                "Backspace" => vec![KeyCode::Backspace],
                "Space" => vec![KeyCode::Char(' ')],
                text if modifiers == KeyModifiers::CONTROL => {
                    text.to_lowercase().chars().map(KeyCode::Char).collect()
                }
                text => text.chars().map(KeyCode::Char).collect(),
            };
            codes
                .into_iter()
                .for_each(|code| self.send(Message::Key(KeyEvent::new(code, modifiers))));
        }
    }

    /// As [`Self::press_only`], but answers all requests after each name.
    pub(super) fn press(&mut self, keys: &str) {
        for name in keys.split(' ') {
            self.press_only(name);
            self.answer_all();
        }
    }

    pub(super) fn point(&mut self, kind: MouseEventKind, column: u16, row: u16) {
        self.send(Message::Mouse(MouseEvent { kind, column, row, modifiers: KeyModifiers::NONE }));
        self.answer_all();
    }

    /// Answers all open requests, except those that would never end, such as the refresh.
    pub(super) fn answer_all(&mut self) {
        let slots = [
            Slot::Debounce,
            Slot::Statistics,
            Slot::Recount,
            Slot::Sources,
            Slot::Page,
            Slot::NextError,
            Slot::Save,
        ];
        for _ in 0..100 {
            let Some(slot) = slots.into_iter().find(|slot| self.open.contains_key(slot)) else {
                return;
            };
            self.answer(slot);
        }
        panic!("the requests do not end");
    }

    pub(super) fn answer(&mut self, slot: Slot) {
        let (ticket, request) = self.open.remove(&slot).unwrap();
        let reply = match (request, &self.failure) {
            (Request::Wait(_), _) => Reply::Waited,
            (_, Some(failure)) => Reply::Failed(failure.clone()),
            (Request::Statistics(query, breakdown), _) => {
                Reply::Statistics(Box::new(self.statistics(&query, breakdown)))
            }
            (Request::Alerts, _) => Reply::Alerts(Vec::new()),
            (Request::Records(query, take), _) => {
                let (records, summary) = self.page(&query, take);
                Reply::Records(records, summary)
            }
            (Request::Tail(query, last), _) => {
                let (records, summary) = self.page(&query, Take::Newest(last));
                self.open.insert(slot, (ticket, Request::Tail(query, last)));
                Reply::Live(Live::Stored(records, summary))
            }
            (Request::Save(query, path), _) => Reply::Saved(path, self.page(&query, Take::All).1),
        };
        self.send(Message::Reply(ticket, reply));
    }

    pub(super) fn reply(&mut self, slot: Slot, reply: Reply) {
        self.send(Message::Reply(self.open[&slot].0, reply));
    }

    fn matches(&self, query: &Query) -> Vec<&Record> {
        let (matcher, selector) =
            (Matcher::new(&query.patterns).unwrap(), Selector::new(&query.selection).unwrap());
        let in_range = self.records.iter().filter(|record| query.range.contains(record.id));
        in_range
            .filter(|record| matcher.matches(record) && selector.selects(&record.source))
            .collect()
    }

    fn summary(&self, matches: usize) -> Summary {
        let mut summary = Summary::default();
        (summary.complete, summary.matches, summary.nodes_asked, summary.elapsed_ms) =
            (true, matches as u64, 1, 3.0);
        (summary.work.segments, summary.work.bytes_selected, summary.work.bytes_scanned) =
            (2, 5 << 20, 300 << 10);
        summary.stored = self
            .records
            .iter()
            .map(|record| TimeSpan::at(record.id.time()))
            .reduce(TimeSpan::union);
        summary
    }

    fn page(&self, query: &Query, take: Take) -> (Vec<Record>, Box<Summary>) {
        let all = self.matches(query);
        let (page, limit) = match take {
            Take::Oldest(limit) => (&all[..all.len().min(limit as usize)], limit),
            Take::Newest(limit) => (&all[all.len().saturating_sub(limit as usize)..], limit),
            _ => (&all[..], u64::MAX),
        };
        let mut summary = self.summary(page.len());
        summary.limited = summary.matches == limit;
        (page.iter().copied().cloned().collect(), Box::new(summary))
    }

    pub(super) fn statistics(&self, query: &Query, breakdown: Breakdown) -> Statistics {
        let (all, span) = (self.matches(query), query.range.times());
        let from = span.from.get().max(NOW.get() - 86_400_000);
        let to = span.to.min(NOW).get().max(from);
        let mut steps = [1, 100, 1000, 5000, 30_000, 60_000]
            .into_iter()
            .chain((1..).map(|minutes| minutes * 300_000));
        let step_ms =
            steps.find(|step| to / step - from / step < breakdown.buckets.max(2).into()).unwrap();
        let mut counts = vec![0; (to / step_ms - from / step_ms + 1) as usize];
        let mut sources: BTreeMap<&Source, u64> = BTreeMap::new();
        for record in &all {
            let bucket = (record.id.time().get() / step_ms).saturating_sub(from / step_ms) as usize;
            counts.get_mut(bucket).into_iter().for_each(|count| *count += 1);
            *sources.entry(&record.source).or_default() += 1;
        }
        let mut statistics = Statistics::default();
        statistics.matches = all.len() as u64;
        statistics.histogram =
            Histogram { start: UnixMillis::new(from / step_ms * step_ms), step_ms, counts };
        statistics.sources = sources
            .into_iter()
            .map(|(source, matches)| SourceCount { source: source.clone(), matches })
            .collect();
        statistics.source_count = statistics.sources.len() as u64;
        statistics.summary = self.summary(all.len());
        statistics
    }

    pub(super) fn terminal(&self, has_colour: bool) -> Terminal<TestBackend> {
        let mut terminal =
            Terminal::new(TestBackend::new(self.app.size.width, self.app.size.height)).unwrap();
        terminal.draw(|frame| view::draw(frame, &self.app, &Theme::new(has_colour))).unwrap();
        terminal
    }

    pub(super) fn buffer(&self) -> Buffer {
        self.terminal(true).backend().buffer().clone()
    }

    pub(super) fn screen(&self) -> String {
        let buffer = self.buffer();
        let rows = buffer.content.chunks(usize::from(buffer.area.width.max(1)));
        rows.map(|row| {
            row.iter().map(|cell| cell.symbol()).collect::<String>().trim_end().to_owned() + "\n"
        })
        .collect()
    }

    #[track_caller]
    pub(super) fn assert_shows(&self, text: &str) {
        assert!(self.screen().contains(text), "no {text:?} in\n{}", self.screen());
    }

    pub(super) fn current(&self) -> String {
        String::from_utf8_lossy(&self.app.pager().current().unwrap().text).into_owned()
    }

    pub(super) fn copied(&self) -> String {
        let copied =
            self.effects.iter().rev().find_map(|effect| {
                if let Effect::Copy(bytes) = effect { Some(bytes) } else { None }
            });
        String::from_utf8_lossy(copied.unwrap()).into_owned()
    }
}

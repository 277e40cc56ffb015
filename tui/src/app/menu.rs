//! The pickers: of a time range, and of streams, hosts, files and units.

use std::collections::BTreeMap;

use crossterm::event::{KeyCode, KeyEvent};
use oklog_common::api::{Breakdown, SourceCount};
use oklog_common::selector::Selection;
use oklog_common::source::Label;
use tui_input::Input;

use super::editing::edit;
use super::{App, Focus, Request, Slot};
use crate::range::TimeRange;

const PRESETS: [(&str, &str); 9] = [
    ("Last 5 minutes", "5m"),
    ("Last 15 minutes", "15m"),
    ("Last hour", "1h"),
    ("Last 6 hours", "6h"),
    ("Last 24 hours", "24h"),
    ("Last 7 days", "7d"),
    ("Today", "today.."),
    ("Yesterday", "yesterday"),
    ("All time", "all"),
];
/// The kinds of item that are listed first, in this order. Other labels follow.
const FIRST_KINDS: [&str; 4] = [STREAM, "host", "file", "unit"];
/// The kind of a stream's item. The space keeps it distinct from every label's key.
const STREAM: &str = "stream ";
const MAX_SOURCES: u32 = 10_000;
const PAGE_ITEMS: isize = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum MenuKind {
    Range,
    Sources,
}

#[derive(Debug)]
pub(crate) struct Item {
    /// The name of a preset. For a source, it is a label's key or [`STREAM`].
    pub name: String,
    pub value: String,
    pub matches: Option<u64>,
    pub is_ticked: bool,
}

#[derive(Debug)]
pub(crate) struct Menu {
    pub kind: MenuKind,
    /// A typed range, or a filter on the sources.
    pub input: Input,
    pub cursor: usize,
    pub error: Option<String>,
    items: Vec<Item>,
    has_ticked: bool,
}

impl Menu {
    fn new(kind: MenuKind, items: Vec<Item>) -> Self {
        Self { kind, input: Input::default(), cursor: 0, error: None, items, has_ticked: false }
    }

    fn shows(&self, item: &Item) -> bool {
        let typed = self.input.value().to_lowercase();
        self.kind == MenuKind::Range
            || format!("{} {}", item.name.trim_end(), item.value).to_lowercase().contains(&typed)
    }

    /// Returns the number of items regardless of the filter, so that the box keeps its size.
    pub(crate) fn len(&self) -> usize {
        self.items.len()
    }

    pub(crate) fn shown(&self) -> impl Iterator<Item = &Item> {
        self.items.iter().filter(|item| self.shows(item))
    }

    fn current(&mut self) -> Option<&mut Item> {
        let index = (0..self.items.len())
            .filter(|&index| self.shows(&self.items[index]))
            .nth(self.cursor)?;
        self.items.get_mut(index)
    }

    pub(super) fn move_by(&mut self, items: isize) {
        self.cursor =
            self.cursor.saturating_add_signed(items).min(self.shown().count().saturating_sub(1));
    }

    pub(super) fn list_sources(&mut self, sources: &[SourceCount], chosen: &Selection) {
        let mut totals: BTreeMap<(&str, &str), u64> = BTreeMap::new();
        let streams = chosen.streams.iter().map(|stream| (STREAM, stream.as_str()));
        let ticked: Vec<_> =
            streams.chain(chosen.labels.iter().map(|label| (label.key(), label.value()))).collect();
        totals.extend(ticked.iter().map(|&part| (part, 0)));
        for SourceCount { source, matches } in sources {
            let labels = source.labels().iter().map(|(key, value)| (key.as_str(), value.as_str()));
            labels
                .chain([(STREAM, source.stream().as_str())])
                .for_each(|part| *totals.entry(part).or_default() += matches);
        }
        let item = |(part @ (name, value), matches): ((&str, &str), u64)| Item {
            name: name.to_owned(),
            value: value.to_owned(),
            matches: Some(matches),
            is_ticked: ticked.contains(&part),
        };
        self.items = totals.into_iter().map(item).collect();
        let rank = |name: &str| {
            FIRST_KINDS.iter().position(|kind| *kind == name).unwrap_or(FIRST_KINDS.len())
        };
        self.items.sort_by_cached_key(|item| {
            (rank(&item.name), item.name.clone(), std::cmp::Reverse(item.matches))
        });
    }

    /// Returns the selection of the ticked items. If the user changed no tick, it has only the item
    /// under the cursor.
    fn selection(&mut self) -> Selection {
        if !self.has_ticked {
            self.items.iter_mut().for_each(|item| item.is_ticked = false);
            self.current().into_iter().for_each(|item| item.is_ticked = true);
        }
        let mut selection = Selection::default();
        for item in self.items.iter().filter(|item| item.is_ticked) {
            match item.name.as_str() {
                STREAM => selection.streams.push(item.value.clone()),
                key => selection.labels.extend(Label::new(key, &item.value)),
            }
        }
        selection
    }
}

impl App {
    pub(super) fn open_range_menu(&mut self) {
        let item = |(name, value): (&str, &str)| Item {
            name: name.into(),
            value: value.into(),
            matches: None,
            is_ticked: false,
        };
        let mut menu = Menu::new(MenuKind::Range, PRESETS.map(item).into());
        let is_current = |item: &Item| {
            TimeRange::parse(&item.value, self.now, self.zone()) == Ok(self.view.range)
        };
        menu.cursor = menu.items.iter().position(is_current).unwrap_or(0);
        self.focus = Focus::Menu(menu);
    }

    pub(super) fn open_source_menu(&mut self) {
        let (mut query, mut breakdown) = (self.query.clone(), Breakdown::default());
        query.selection = Selection::default();
        breakdown.sources = MAX_SOURCES;
        self.request(Slot::Sources, Request::Statistics(query, breakdown));
        self.focus = Focus::Menu(Menu::new(MenuKind::Sources, Vec::new()));
    }

    pub(super) fn press_in_menu(&mut self, mut menu: Menu, key: KeyEvent) {
        let is_range = menu.kind == MenuKind::Range;
        let takes_letters = !is_range || !menu.input.value().is_empty();
        match key.code {
            KeyCode::Esc => {
                self.cancel(Slot::Sources);
                return;
            }
            KeyCode::Up => menu.move_by(-1),
            KeyCode::Down => menu.move_by(1),
            KeyCode::Char('k') if !takes_letters => menu.move_by(-1),
            KeyCode::Char('j') if !takes_letters => menu.move_by(1),
            KeyCode::PageUp => menu.move_by(-PAGE_ITEMS),
            KeyCode::PageDown => menu.move_by(PAGE_ITEMS),
            KeyCode::Char(' ') | KeyCode::Tab if !is_range => {
                menu.current().into_iter().for_each(|item| item.is_ticked ^= true);
                menu.has_ticked = true;
            }
            KeyCode::Enter if is_range => {
                let text = if takes_letters { menu.input.value() } else { PRESETS[menu.cursor].1 };
                match TimeRange::parse(text, self.now, self.zone()) {
                    Ok(range) => return self.change(|view| view.range = range),
                    Err(error) => menu.error = Some(error),
                }
            }
            KeyCode::Enter if !self.is_pending(Slot::Sources) => {
                return self.change(|view| view.query.selection = menu.selection());
            }
            _ if edit(&mut menu.input, key) => {
                menu.error = None;
                menu.move_by(if is_range { 0 } else { isize::MIN });
            }
            _ => {}
        }
        self.focus = Focus::Menu(menu);
    }
}

//! The list of keys that the help shows, arranged in columns.

use ratatui::layout::Size;

/// Some keys, and what they do. An entry with no keys is a heading.
pub(crate) type KeyHint = (&'static str, &'static str);

pub(crate) const COLUMN_WIDTH: u16 = 39;

const LEFT: [KeyHint; 21] = [
    ("", "Search"),
    ("/", "edit; ↑ recalls"),
    ("Ctrl-R", "regex on or off"),
    ("Ctrl-S", "any case on or off"),
    ("i  x", "include, exclude text"),
    ("X", "remove a filter"),
    ("s", "pick streams, hosts, files"),
    ("Tab", "statistics or records"),
    ("Esc  r", "cancel, search again"),
    ("", "Time"),
    ("t  a", "choose a range, all time"),
    ("←→ h l", "move on the timeline"),
    ("Shift-←→", "select (or Space, or drag)"),
    ("Enter", "read what is selected"),
    ("+  -", "zoom in, out"),
    ("<  >", "pan"),
    ("[  ]", "back, forward"),
    ("u", "local time or UTC"),
    ("", "Program"),
    ("Ctrl-Z", "suspend"),
    ("q  Ctrl-C", "quit"),
];
const RIGHT: [KeyHint; 19] = [
    ("", "Records"),
    ("↑↓ j k", "move"),
    ("PgUp PgDn", "page; Ctrl-U, Ctrl-D half"),
    ("g  G", "oldest, newest"),
    ("←→ h l  w", "scroll sideways, wrap"),
    ("e  E", "next, previous error"),
    ("@", "go to a time"),
    ("c", "context, and back"),
    ("f", "follow"),
    ("Enter", "details"),
    ("", "Details"),
    ("Enter", "search for the value"),
    ("i  x  y", "include, exclude, copy it"),
    ("←→", "previous, next record"),
    ("", "Take away"),
    ("y", "copy the record"),
    ("Y", "copy the oklog command"),
    ("S", "save all matches"),
    ("m", "let the mouse select text"),
];

/// Returns the help's entries in two columns, or in one if two do not fit in `width`.
pub(crate) fn columns(width: u16) -> Vec<Vec<KeyHint>> {
    if width >= 2 * COLUMN_WIDTH + 2 {
        vec![LEFT.to_vec(), RIGHT.to_vec()]
    } else {
        vec![[&LEFT[..], &RIGHT].concat()]
    }
}

/// Returns how many rows the help can scroll on a screen of this size.
pub(crate) fn max_scroll(size: Size) -> usize {
    columns(size.width)[0].len().saturating_sub(usize::from(size.height.saturating_sub(3)))
}

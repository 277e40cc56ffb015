//! Decides what each key of a record is wanted for.

use foldhash::HashMap;

use super::row::Row;
use crate::condition::Slot;
use crate::level::Level;
use crate::name::{FieldName, MAX_NAME_BYTES};
use crate::text::Syntax;

/// The most keys that one reader lists.
const MAX_LISTED_KEYS: usize = 2000;
/// The most unwanted keys that one reader remembers.
const MAX_KNOWN_KEYS: usize = 4096;

const LEVEL_KEYS: [&str; 11] = [
    "level",
    "severity",
    "lvl",
    "loglevel",
    "log_level",
    "log.level",
    "levelname",
    "level_name",
    "severity_text",
    "severitytext",
    "@l",
];
const MESSAGE_KEYS: [&str; 6] = ["msg", "message", "@m", "@mt", "@message", "fields.message"];
const EVENT_KEYS: [&str; 5] = ["event", "log", "body", "short_message", "textpayload"];

/// What a key means to oklog itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Role {
    Level,
    /// The key holds the message unless another has the role `Message`.
    Event,
    Message,
}

impl Role {
    /// Whether a value of a key with this role is a message. An unquoted value with a digit is an
    /// ID, as in auditd's `msg=audit(1.2:3)`.
    pub(super) fn takes_as_message(self, syntax: Syntax, written: &[u8]) -> bool {
        !written.is_empty()
            && match syntax {
                Syntax::Quoted => self != Self::Level,
                Syntax::Bare => self == Self::Message && !written.iter().any(u8::is_ascii_digit),
                Syntax::Verbatim => false,
            }
    }
}

/// Where the value of one key goes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Uses {
    pub any: Option<Slot>,
    pub text: Option<Slot>,
    pub listed: Option<Slot>,
    pub role: Option<Role>,
    /// The key should be listed, but too many are.
    pub is_unlisted: bool,
}

impl Uses {
    #[inline]
    pub(super) fn slots(self) -> impl Iterator<Item = Slot> {
        [self.any, self.text, self.listed].into_iter().flatten()
    }

    pub(super) fn is_wanted(self) -> bool {
        self != Self::default()
    }
}

/// A wanted value whose end has not been reached.
#[derive(Clone, Copy, Debug)]
pub(super) struct OpenValue {
    pub uses: Uses,
    pub syntax: Syntax,
    pub start: usize,
}

/// Reads the value of a key that has the role of the level.
pub(super) fn level_of(syntax: Syntax, written: &[u8]) -> Option<Level> {
    Level::of_value(written).or_else(|| {
        let mut value = Vec::new();
        syntax.decode(written, &mut value);
        Level::of_value(value.trim_ascii())
    })
}

#[derive(Debug, Default)]
pub(super) struct Keys {
    known: HashMap<Box<[u8]>, Uses>,
    pub wants_level: bool,
    pub wants_pattern: bool,
    pub lists_all: bool,
}

impl Keys {
    /// Returns the uses of a key of the text. A new key may add a slot to `row`.
    #[inline]
    pub(super) fn of_text(&mut self, key: &[u8], row: &mut Row) -> Uses {
        self.known.get(key).copied().unwrap_or_else(|| self.learn(key, row))
    }

    /// Returns the uses of a label's or an attribute's key.
    pub(super) fn of_label(&mut self, key: &str, row: &mut Row) -> Uses {
        let uses = self.of_text(key.as_bytes(), row);
        let is_level = uses.role == Some(Role::Level) || (self.wants_level && key == "priority");
        let is_own_name = |slot: &Slot| matches!(row.names[slot.0], FieldName::Any(_));
        let listed = uses.listed.filter(is_own_name);
        Uses { text: None, listed, role: is_level.then_some(Role::Level), ..uses }
    }

    /// Stops listing the keys that the row's user has given up. Returns whether there were any.
    pub(super) fn drop_unwanted(&mut self, row: &mut Row) -> bool {
        let dropped = std::mem::take(&mut row.dropped);
        for uses in self.known.values_mut().filter(|_| !dropped.is_empty()) {
            uses.listed.take_if(|slot| dropped.contains(slot));
        }
        !dropped.is_empty()
    }

    fn learn(&mut self, key: &[u8], row: &mut Row) -> Uses {
        let name = str::from_utf8(key).ok();
        let Some(name) = name.filter(|name| (1..=MAX_NAME_BYTES).contains(&name.len())) else {
            return Uses::default();
        };
        let named = &row.names[..row.first_listed];
        let slot_of = |wanted| named.iter().position(|name| *name == wanted).map(Slot);
        let is_among = |keys: &[&str]| keys.iter().any(|key| key.eq_ignore_ascii_case(name));
        let mut uses = Uses {
            any: slot_of(FieldName::Any(name.to_owned())),
            text: slot_of(FieldName::Text(name.to_owned())),
            role: match () {
                () if self.wants_level && (is_among(&LEVEL_KEYS) || name == "PRIORITY") => {
                    Some(Role::Level)
                }
                () if self.wants_pattern && is_among(&MESSAGE_KEYS) => Some(Role::Message),
                () if self.wants_pattern && is_among(&EVENT_KEYS) => Some(Role::Event),
                () => None,
            },
            ..Uses::default()
        };
        // The key `level` is listed through the level that oklog works out.
        if self.lists_all && name != "level" {
            uses.is_unlisted = row.names.len() - row.first_listed >= MAX_LISTED_KEYS;
            if !uses.is_unlisted {
                uses.listed = Some(Slot(row.names.len()));
                row.names.push(FieldName::of_key(name));
                row.grow();
            }
        }
        if self.known.len() < MAX_KNOWN_KEYS {
            self.known.insert(key.into(), uses);
        }
        uses
    }
}

//! Reads a zone that is spelt out, as Windows, Java and JavaScript write them.

use jiff::tz::{Offset, TimeZone};

use super::parser::Parser;
use super::zone::{Zone, abbreviated};

/// The most words before `Standard Time`, as in `N. Central Asia`.
const MAX_WORDS: usize = 3;

/// The words before `Standard Time`, and a region that keeps that time. Windows calls a zone by its
/// standard name in summer too, so the region's rules give the offset.
#[rustfmt::skip]
pub(super) const REGIONS: [(&str, &str); 32] = [
    ("AUS Central", "Australia/Darwin"), ("AUS Eastern", "Australia/Sydney"),
    ("Alaskan", "America/Anchorage"), ("Arabian", "Asia/Dubai"), ("British", "Europe/London"),
    ("Cen. Australia", "Australia/Adelaide"), ("Central Europe", "Europe/Budapest"),
    ("Central European", "Europe/Warsaw"), ("China", "Asia/Shanghai"),
    ("E. Australia", "Australia/Brisbane"), ("E. Europe", "Europe/Chisinau"),
    ("E. South America", "America/Sao_Paulo"), ("Eastern European", "Europe/Athens"),
    ("FLE", "Europe/Helsinki"), ("GMT", "Europe/London"), ("GTB", "Europe/Bucharest"),
    ("Hawaiian", "Pacific/Honolulu"), ("India", "Asia/Kolkata"), ("Israel", "Asia/Jerusalem"),
    ("Japan", "Asia/Tokyo"), ("Korea", "Asia/Seoul"), ("New Zealand", "Pacific/Auckland"),
    ("Romance", "Europe/Paris"), ("Russian", "Europe/Moscow"), ("SE Asia", "Asia/Bangkok"),
    ("Singapore", "Asia/Singapore"), ("South Africa", "Africa/Johannesburg"),
    ("Taipei", "Asia/Taipei"), ("Tokyo", "Asia/Tokyo"), ("US Mountain", "America/Phoenix"),
    ("W. Australia", "Australia/Perth"), ("W. Europe", "Europe/Berlin"),
];

/// Returns whether a zone's name may start with `word`. This quickly rules out a level, which is
/// the commonest word after a clock.
#[inline]
pub(super) fn may_start_with(word: &[u8]) -> bool {
    word.len() <= 3 || word[1].is_ascii_lowercase()
}

/// Reads a name such as `Pacific Standard Time` or `W. Europe Daylight Time`.
pub(super) fn read(text: &mut Parser<'_>) -> Option<Zone> {
    let start = text.0;
    for _ in 0..MAX_WORDS {
        text.letters().first().filter(|first| first.is_ascii_uppercase())?;
        text.one_of(b".");
        let place = &start[..start.len() - text.0.len()];
        text.one_of(b" ")?;
        let mut ending = *text;
        let season = ending.letters();
        if matches!(season, b"Standard" | b"Daylight" | b"Summer" | b"Mean" | b"Universal")
            && ending.literal(" Time").is_some()
            && ending.is_at_word_end()
        {
            *text = ending;
            return named(place, season);
        }
    }
    None
}

fn named(place: &[u8], season: &[u8]) -> Option<Zone> {
    match (place, season) {
        (b"Coordinated", b"Universal") | (b"Greenwich", b"Mean" | b"Standard") => {
            Some(Zone::Offset(Offset::UTC))
        }
        (b"Eastern" | b"Central" | b"Mountain" | b"Pacific", b"Standard" | b"Daylight") => {
            abbreviated(&[place[0], season[0], b'T'])
        }
        _ => {
            let region = REGIONS.iter().find(|(name, _)| name.as_bytes() == place);
            let zone = region.and_then(|(_, region)| TimeZone::get(region).ok());
            Some(zone.map_or(Zone::Unknown, Zone::Region))
        }
    }
}

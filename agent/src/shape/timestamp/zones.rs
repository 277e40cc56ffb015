//! Reads the zone of a timestamp, and finds the offset that it stands for.

use jiff::civil::DateTime;
use jiff::tz::{AmbiguousOffset, Offset, TimeZone};

use super::cursor::{Cursor, value};
use super::zone_names;

#[derive(Clone, Debug)]
pub(super) enum Zone {
    Offset(Offset),
    /// `GMT+3`, which is three hours east to most programs, and west to those that follow POSIX.
    EitherSign(Offset),
    Abbreviation(&'static Abbreviation),
    Region(TimeZone),
    /// A word that stands where only a zone can.
    Unknown,
}

#[derive(Debug)]
pub(super) struct Abbreviation {
    name: &'static str,
    /// Minutes east of UTC, the commonest meaning first.
    meanings: &'static [i16],
    is_doubtful: bool,
}

const fn sure(name: &'static str, meanings: &'static [i16]) -> Abbreviation {
    Abbreviation { name, meanings, is_doubtful: false }
}

/// An abbreviation with several meanings, or one that is also a word.
const fn doubtful(name: &'static str, meanings: &'static [i16]) -> Abbreviation {
    Abbreviation { name, meanings, is_doubtful: true }
}

/// Sorted by name. Georgia's GET is left out, as access logs have it after the time.
#[rustfmt::skip]
static ABBREVIATIONS: [Abbreviation; 101] = [
    sure("ACDT", &[630]), sure("ACST", &[570]), sure("ADT", &[-180]), sure("AEDT", &[660]),
    sure("AEST", &[600]), doubtful("AFT", &[270]), sure("AKDT", &[-480]), sure("AKST", &[-540]),
    sure("ALMT", &[360]), doubtful("AMT", &[-240, 240]), doubtful("ART", &[-180]),
    doubtful("AST", &[-240, 180]), sure("AWST", &[480]), sure("AZOT", &[-60]), sure("AZT", &[240]),
    sure("BRST", &[-120]), sure("BRT", &[-180]), doubtful("BST", &[60, 360]), sure("BTT", &[360]),
    doubtful("CAT", &[120]), doubtful("CDT", &[-300, -240]), sure("CEST", &[120]),
    sure("CET", &[60]), sure("CHADT", &[825]), sure("CHAST", &[765]), sure("CLST", &[-180]),
    sure("CLT", &[-240]), doubtful("COT", &[-300]), doubtful("CST", &[-360, 480, -300]),
    sure("ChST", &[600]), doubtful("EAT", &[180]), doubtful("ECT", &[-300]), sure("EDT", &[-240]),
    sure("EEST", &[180]), sure("EET", &[120]), sure("EST", &[-300]), sure("FJT", &[720]),
    doubtful("GST", &[240, -120]), sure("GYT", &[-240]), sure("HDT", &[-540]), sure("HKT", &[480]),
    sure("HST", &[-600]), sure("ICT", &[420]), sure("IDT", &[180]), sure("IRDT", &[270]),
    sure("IRKT", &[480]), sure("IRST", &[210]), doubtful("IST", &[330, 60, 120]),
    sure("JST", &[540]), sure("KRAT", &[420]), sure("KST", &[540]), sure("LHDT", &[660]),
    sure("LHST", &[630]), sure("MAGT", &[660]), sure("MDT", &[-360]), sure("MEST", &[120]),
    sure("MESZ", &[120]), doubtful("MET", &[60]), sure("MEZ", &[60]), sure("MMT", &[390]),
    sure("MSD", &[240]), sure("MSK", &[180]), sure("MST", &[-420]), doubtful("MUT", &[240]),
    sure("MVT", &[300]), sure("MYT", &[480]), sure("NDT", &[-150]), sure("NOVT", &[420]),
    sure("NPT", &[345]), sure("NST", &[-210]), sure("NZDT", &[780]), sure("NZST", &[720]),
    sure("OMST", &[360]), sure("PDT", &[-420]), doubtful("PET", &[-300]), sure("PGT", &[600]),
    sure("PHT", &[480]), doubtful("PKT", &[300]), sure("PST", &[-480]), sure("PYST", &[-180]),
    doubtful("PYT", &[-180, -240]), sure("SAMT", &[240]), sure("SAST", &[120]), sure("SGT", &[480]),
    doubtful("SST", &[-660, 480]), sure("TJT", &[300]), sure("TRT", &[180]), sure("ULAT", &[480]),
    sure("UYT", &[-180]), sure("UZT", &[300]), doubtful("VET", &[-240]), sure("VLAT", &[600]),
    sure("WAT", &[60]), sure("WEST", &[60]), sure("WET", &[0]), doubtful("WGT", &[-120, -180]),
    sure("WIB", &[420]), doubtful("WIT", &[540]), sure("WITA", &[480]), sure("YAKT", &[540]),
    sure("YEKT", &[300]),
];

/// The first parts of the names in the time zone database.
const AREAS: &str = "Africa America Antarctica Arctic Asia Atlantic Australia Brazil Canada Chile \
                     Etc Europe Indian Mexico Pacific US";

/// Reads the zone that follows a clock, and moves past it.
#[inline]
pub(super) fn read(text: &mut Cursor<'_>) -> Option<Zone> {
    text.attempt(|text| {
        let is_spaced = text.spaces();
        match text.0.first()? {
            b'+' | b'-' => match text.attempt(offset) {
                Some(offset) => Some(Zone::Offset(offset)),
                None => odd_offset(text, is_spaced),
            },
            b'Z' | b'z' if Cursor(&text.0[1..]).is_at_word_end() => {
                let stands_alone = matches!(text.0, [b'Z'] | [b'Z', b' ' | b']' | b'"', ..]);
                text.take(1);
                (!is_spaced || stands_alone).then_some(Zone::Offset(Offset::UTC))
            }
            b'A'..=b'Z' => named(text),
            // The zone may have a column of its own.
            b'\t' | b',' => {
                text.take(1);
                text.spaces();
                named(text)
                    .filter(|zone| !matches!(zone, Zone::Abbreviation(name) if name.is_doubtful))
            }
            b'(' | b'[' => {
                text.take(1);
                let zone = match text.0 {
                    // A shorter number in brackets is likelier a count.
                    [b'+' | b'-', _, _, b':' | b'0'..=b'9', ..] => Zone::Offset(offset(text)?),
                    [b'A'..=b'Z', ..] => named(text)?,
                    _ => return None,
                };
                text.one_of(b")]").map(|_| zone)
            }
            _ => {
                text.literal("utc")?;
                Some(universal(text)).filter(|_| !text.is_in_name())
            }
        }
    })
}

fn named(text: &mut Cursor<'_>) -> Option<Zone> {
    let start = text.0;
    let word = text.take_while(|byte| byte.is_ascii_alphabetic());
    let is_region = match text.0 {
        [b'/', ..] => AREAS.split(' ').any(|area| area.as_bytes() == word),
        // `EST5EDT` and its neighbours are in the database too.
        [b'5'..=b'8', _, b'D', b'T', ..] => matches!(word, b"EST" | b"CST" | b"MST" | b"PST"),
        _ => false,
    };
    if is_region {
        text.take_while(|byte| byte.is_ascii_alphanumeric() || b"/_-+".contains(&byte));
        let name = str::from_utf8(&start[..start.len() - text.0.len()]).ok()?;
        return Some(TimeZone::get(name).map_or(Zone::Unknown, Zone::Region));
    }
    if zone_names::may_start_with(word) {
        let mut whole = Cursor(start);
        if let Some(zone) = zone_names::read(&mut whole) {
            *text = whole;
            return Some(zone);
        }
    }
    if !matches!(word, [_, .., b'T' | b'C' | b'K' | b'Z' | b'A' | b'B' | b'D'])
        || !text.is_at_word_end()
    {
        return None;
    }
    // These are zones whatever follows, as in PostgreSQL's `UTC-65a4f.1b-LOG`.
    if matches!(word, b"UTC" | b"GMT" | b"UT") {
        return Some(match universal(text) {
            Zone::EitherSign(offset) if word != b"GMT" => Zone::Offset(offset),
            zone => zone,
        });
    }
    let zone = abbreviated(word)?;
    // A host may be called `CET-01`, `EST-db` or `CET_1`, so an offset needs its minutes here.
    let has_minutes = matches!(text.0, [b'+', ..] | [b'-', _, _, b':' | b'0'..=b'9', ..]);
    let zone = text.attempt(|text| offset(text).filter(|_| has_minutes)).map_or(zone, Zone::Offset);
    (!text.is_in_name()).then_some(zone)
}

pub(super) fn abbreviated(word: &[u8]) -> Option<Zone> {
    let index = ABBREVIATIONS.binary_search_by(|known| known.name.as_bytes().cmp(word)).ok()?;
    Some(Zone::Abbreviation(&ABBREVIATIONS[index]))
}

/// The zone of `UTC` or `GMT`, given what follows it.
fn universal(text: &mut Cursor<'_>) -> Zone {
    let hours_only = text.attempt(|text| {
        let sign = text.sign()?;
        let hours = text.number(1, 2).filter(|hours| (1..=14).contains(hours))?;
        text.is_at_word_end().then_some(())?;
        let has_minutes = matches!(text.0, [b':', b'0'..=b'9', ..]);
        Offset::from_hours(sign * hours as i8).ok().filter(|_| !has_minutes)
    });
    let with_minutes = |text: &mut Cursor<'_>| {
        let found = text.attempt(|text| {
            // After a space, only the full form is surely no part of the message.
            if matches!(text.0, [b' ', b'+' | b'-', _, _, b':', ..]) {
                text.take(1);
            }
            offset(text)
        });
        found.unwrap_or(Offset::UTC)
    };
    hours_only.map_or_else(|| Zone::Offset(with_minutes(text)), Zone::EitherSign)
}

/// `+01`, `+0100`, `+01:00` or `+5:30`.
#[inline]
fn offset(text: &mut Cursor<'_>) -> Option<Offset> {
    let sign = text.sign()?;
    let (hours, minutes) = match (text.digits(), text.0) {
        (hours @ ([_] | [_, _]), [b':', b'0'..=b'9', ..]) => {
            text.take(1);
            (value(hours), text.number(2, 2)?)
        }
        (_, [b'.', b'0'..=b'9', ..] | [b'%', ..]) => return None,
        (hours @ [_, _], _) => (value(hours), 0),
        (&[h0, h1, m0, m1], _) => (value(&[h0, h1]), value(&[m0, m1])),
        _ => return None,
    };
    // No zone has other hours or minutes, so such a number is part of the message.
    if hours > 14 || !matches!(minutes, 0 | 30 | 45) || !text.is_at_word_end() {
        return None;
    }
    Offset::from_seconds(i32::from(sign) * i32::from(hours * 60 + minutes) * 60).ok()
}

/// ModSecurity's `--0500`, and a short offset that is attached to the clock, such as `+1`.
#[cold]
fn odd_offset(text: &mut Cursor<'_>, is_spaced: bool) -> Option<Zone> {
    if let [b'-' | b'+', b'-', _, _, b'0'..=b'9' | b':', ..] = text.0 {
        text.take(1);
        return offset(text).map(Zone::Offset);
    }
    text.one_of(b"+").filter(|_| !is_spaced)?;
    let zone = match text.digits() {
        [hours] => Zone::Offset(Offset::from_hours(value(&[*hours]) as i8).ok()?),
        [_, _, _] => Zone::Unknown,
        _ => return None,
    };
    (!text.is_in_name()).then_some(zone)
}

/// Db2's `+060`, which counts minutes.
pub(super) fn in_minutes(text: &mut Cursor<'_>) -> Option<Zone> {
    text.attempt(|text| {
        let sign = text.sign()?;
        let minutes = text.number(3, 3).filter(|minutes| minutes % 15 == 0 && *minutes <= 840)?;
        let offset = Offset::from_seconds(i32::from(sign) * i32::from(minutes) * 60).ok()?;
        (!text.is_in_name()).then_some(Zone::Offset(offset))
    })
}

/// What a written zone stands for.
#[derive(Clone, Copy, Debug)]
pub(super) enum Meaning {
    Sure(Offset),
    /// The likeliest of several.
    Guessed(Offset),
}

/// The offsets that `zone` has at this local time: two in an hour that it repeats.
fn offsets(zone: &TimeZone, local: DateTime) -> [Offset; 2] {
    match zone.to_ambiguous_timestamp(local).offset() {
        AmbiguousOffset::Unambiguous { offset } => [offset; 2],
        AmbiguousOffset::Gap { before, after } | AmbiguousOffset::Fold { before, after } => {
            [before, after]
        }
    }
}

impl Abbreviation {
    /// The meaning that agrees with `home`, the log's own zone, or else the commonest.
    pub(super) fn meaning(&self, local: DateTime, home: &TimeZone) -> Option<Meaning> {
        let is_named_so = |offset: Offset| {
            offset.to_timestamp(local).is_ok_and(|instant| {
                let info = home.to_offset_info(instant);
                info.offset() == offset && info.abbreviation() == self.name
            })
        };
        let is_meaning = |offset: Offset| {
            self.meanings.iter().any(|&minutes| i32::from(minutes) * 60 == offset.seconds())
        };
        let mut own = offsets(home, local).into_iter();
        if let Some(offset) = own.find(|&offset| is_meaning(offset) || is_named_so(offset)) {
            return Some(Meaning::Sure(offset));
        }
        let usual = Offset::from_seconds(i32::from(*self.meanings.first()?) * 60).ok()?;
        Some(if self.is_doubtful { Meaning::Guessed(usual) } else { Meaning::Sure(usual) })
    }
}

/// The meaning of [`Zone::EitherSign`] that agrees with `home`, or else the one as written.
pub(super) fn signed(written: Offset, local: DateTime, home: &TimeZone) -> Meaning {
    let agrees = |offset: &Offset| offset.seconds().abs() == written.seconds().abs();
    offsets(home, local).into_iter().find(agrees).map_or(Meaning::Guessed(written), Meaning::Sure)
}

#[cfg(test)]
#[test]
fn every_abbreviation_is_found() {
    for Abbreviation { name, .. } in &ABBREVIATIONS {
        let found = read(&mut Cursor(name.as_bytes()));
        assert!(matches!(found, Some(Zone::Abbreviation(found)) if found.name == *name), "{name}");
    }
}

//! The zones that a timestamp can name, and the offsets that they stand for.

use jiff::civil::DateTime;
use jiff::tz::{AmbiguousOffset, Offset, TimeZone};

#[derive(Clone, Debug)]
pub(super) enum Zone {
    Offset(Offset),
    /// `GMT+3`, which is three hours east to most programs, and west to those that follow POSIX.
    EitherSign(Offset),
    Abbreviation(&'static Abbreviation),
    Region(TimeZone),
    /// An unknown word in a position where only a zone can be.
    Unknown,
}

#[derive(Debug)]
pub(super) struct Abbreviation {
    pub name: &'static str,
    /// Minutes east of UTC, the commonest meaning first.
    meanings: &'static [i16],
    pub is_doubtful: bool,
}

const fn sure(name: &'static str, meanings: &'static [i16]) -> Abbreviation {
    Abbreviation { name, meanings, is_doubtful: false }
}

/// Defines an abbreviation that has several meanings, or that is also a word.
const fn doubtful(name: &'static str, meanings: &'static [i16]) -> Abbreviation {
    Abbreviation { name, meanings, is_doubtful: true }
}

/// The known abbreviations, sorted by name. Georgia's GET is left out, because access logs have
/// that word after the time.
#[rustfmt::skip]
pub(super) static ABBREVIATIONS: [Abbreviation; 101] = [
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

pub(super) fn abbreviated(word: &[u8]) -> Option<Zone> {
    let index = ABBREVIATIONS.binary_search_by(|known| known.name.as_bytes().cmp(word)).ok()?;
    Some(Zone::Abbreviation(&ABBREVIATIONS[index]))
}

/// What a written zone stands for.
#[derive(Clone, Copy, Debug)]
pub(super) enum Meaning {
    Sure(Offset),
    /// The likeliest of several offsets.
    Guessed(Offset),
}

/// Returns the offsets that `zone` has at this local time. They differ around a change of the
/// clocks.
fn offsets(zone: &TimeZone, local: DateTime) -> [Offset; 2] {
    match zone.to_ambiguous_timestamp(local).offset() {
        AmbiguousOffset::Unambiguous { offset } => [offset; 2],
        AmbiguousOffset::Gap { before, after } | AmbiguousOffset::Fold { before, after } => {
            [before, after]
        }
    }
}

impl Abbreviation {
    /// Returns the meaning that agrees with `home`, the log's own zone, or else the commonest
    /// meaning.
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

/// Returns the meaning of [`Zone::EitherSign`] that agrees with `home`, or else the offset as
/// written.
pub(super) fn signed(written: Offset, local: DateTime, home: &TimeZone) -> Meaning {
    let agrees = |offset: &Offset| offset.seconds().abs() == written.seconds().abs();
    offsets(home, local).into_iter().find(agrees).map_or(Meaning::Guessed(written), Meaning::Sure)
}

//! The windows that the filters of format 2 index.
//!
//! | Window | Cells |
//! |---|---|
//! | Five bytes with no digit | 3, because a block has few, and a short word has only one |
//! | Six letters, digits and connectors, with a digit and two connectors | 3: an address has few |
//! | Any other six of those with a digit | 1 |
//!
//! The windows that join a number to its wording are left out. They are many, and columns answer
//! for them quickly. Whether a window is indexed depends on its own bytes alone, so a pattern's
//! windows can be looked up wherever the pattern lies in a line.
//!
//! JSON may write `admin` as `\u0061dmin`, which would hide a field's value from the filter. A block
//! with such an escape therefore also gets the windows of [`ESCAPE_MARK`].

use oklog_common::pattern::{Need, Window};

use super::build::{Cells, Words};
use super::{CELL_BITS, CELLS};
use crate::classes::{Classes, ClassifiedText, push_offsets, shifted};

const WORD_WINDOW_BYTES: usize = 5;
pub(crate) const VALUE_WINDOW_BYTES: usize = 6;
/// Its windows stand for a `\u` escape of a letter, a digit or one of `.:-_`.
const ESCAPE_MARK: &[u8] = b"\\u|^~`|^~";
const MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;

/// The hash of a case-folded window. Its cells are different bits of it.
#[derive(Clone, Copy)]
struct Hash(u64);

impl Hash {
    /// Hashes the first `width` of eight bytes.
    #[inline(always)]
    fn of(bytes: [u8; 8], width: usize) -> Self {
        let window = Window::fold(bytes) & ((1 << (8 * width)) - 1);
        let product = u128::from(window) * u128::from(MULTIPLIER);
        Self(product as u64 ^ (product >> 64) as u64)
    }

    #[inline(always)]
    fn cell(self, number: u32) -> usize {
        (self.0 >> (64 - CELL_BITS * (number + 1))) as usize % CELLS
    }
}

/// A bit for each place at which a window of each kind starts.
struct Starts {
    words: u64,
    addresses: u64,
    other_values: u64,
}

impl Starts {
    #[inline(always)]
    fn of(this: &Classes, next: &Classes) -> Self {
        let at = |class: fn(&Classes) -> u64, by: usize| shifted(class(this), class(next), by);
        let all = |class| (0..VALUE_WINDOW_BYTES).fold(u64::MAX, |all, by| all & at(class, by));
        let digit_in_five = (0..WORD_WINDOW_BYTES).fold(0, |any, by| any | at(|c| c.digits, by));
        let values =
            all(|c| c.alphanumerics() | c.connectors) & (digit_in_five | at(|c| c.digits, 5));
        let (mut one, mut two) = (0, 0);
        for connectors in (0..VALUE_WINDOW_BYTES).map(|by| at(|c| c.connectors, by)) {
            (one, two) = (one | connectors, two | one & connectors);
        }
        let addresses = values & two;
        Self { words: !digit_in_five, addresses, other_values: values & !addresses }
    }
}

/// Returns the cells that are set for every text that contains `window`, which has five or six
/// bytes.
pub(super) fn cells_of(window: Window) -> Vec<usize> {
    let bits = window.to_bits();
    let width =
        if bits >> (8 * WORD_WINDOW_BYTES) == 0 { WORD_WINDOW_BYTES } else { VALUE_WINDOW_BYTES };
    let starts = Starts::of(&Classes::of(&bits.to_le_bytes()[..width]), &Classes::default());
    let mut cells = Vec::new();
    for start in (0..=width - WORD_WINDOW_BYTES).filter(|start| starts.words >> start & 1 == 1) {
        let hash = Hash::of((bits >> (8 * start)).to_le_bytes(), WORD_WINDOW_BYTES);
        cells.extend((0..3).map(|number| hash.cell(number)));
    }
    let hash = Hash::of(bits.to_le_bytes(), VALUE_WINDOW_BYTES);
    let count = (starts.other_values & 1) + 3 * (starts.addresses & 1);
    cells.extend((0..count as u32).map(|number| hash.cell(number)));
    cells
}

/// The parts of a text that repeat earlier parts, and so need not be hashed again. Both have a bit
/// for each byte.
#[derive(Clone, Copy)]
pub(crate) struct Repeats<'a> {
    /// A word's window is a repeat if none of its bytes has a bit here.
    pub fresh_bytes: &'a [u64],
    /// A value's window is a repeat if its first byte has a bit here.
    pub value_windows: &'a [u64],
}

impl Cells {
    /// The windows of some kilobytes are listed first, and hashed after. How many start in 64 bytes
    /// is hard to predict, and a list can be filled with no branch for each.
    pub(crate) fn of_tokens(text: &ClassifiedText, repeats: Option<Repeats<'_>>) -> Self {
        const WORDS_AT_ONCE: usize = 32;
        let mut cells: Words = [0; CELLS / 64];
        let (mut words, mut addresses, mut others) = (Vec::new(), Vec::new(), Vec::new());
        let mut pairs = text.classes.array_windows().enumerate();
        while pairs.len() > 0 {
            for (index, [this, next]) in pairs.by_ref().take(WORDS_AT_ONCE) {
                let mut starts = Starts::of(this, next);
                if let Some(Repeats { fresh_bytes: fresh, value_windows }) = repeats {
                    let at = |by| shifted(fresh[index], fresh[index + 1], by);
                    starts.words &= (0..WORD_WINDOW_BYTES).fold(0, |any, by| any | at(by));
                    starts.addresses &= !value_windows[index];
                    starts.other_values &= !value_windows[index];
                }
                push_offsets::<4>(starts.words, index, &mut words);
                push_offsets::<2>(starts.addresses, index, &mut addresses);
                push_offsets::<12>(starts.other_values, index, &mut others);
            }
            mark::<WORD_WINDOW_BYTES, 3>(&mut cells, text, &mut words);
            mark::<VALUE_WINDOW_BYTES, 3>(&mut cells, text, &mut addresses);
            mark::<VALUE_WINDOW_BYTES, 1>(&mut cells, text, &mut others);
        }
        if has_needless_escape(&text.padded) {
            let marked = Window::each_in(ESCAPE_MARK).flat_map(cells_of);
            marked.for_each(|cell| cells[cell / 64] |= 1 << (cell % 64));
        }
        Self::new(cells)
    }
}

/// Returns the windows that a block has if it meets `need` once its `\u` escapes are decoded.
pub(super) fn need_with_escapes(need: &Need) -> Need {
    let mark = Need::All(Window::each_in(ESCAPE_MARK).map(Need::Window).collect());
    Need::Any(vec![need.clone(), mark])
}

fn has_needless_escape(text: &[u8]) -> bool {
    memchr::memmem::find_iter(text, br"\u00").any(|start| {
        let digits = text.get(start + 4..start + 6).and_then(|hex| str::from_utf8(hex).ok());
        let byte = digits.and_then(|hex| u8::from_str_radix(hex, 16).ok());
        byte.is_some_and(|byte| byte.is_ascii_alphanumeric() || b".:-_".contains(&byte))
    })
}

/// Sets `COUNT` cells for the window at each of `starts`, and empties that list.
#[inline(always)]
fn mark<const WIDTH: usize, const COUNT: u32>(
    cells: &mut Words,
    text: &ClassifiedText,
    starts: &mut Vec<u32>,
) {
    for start in starts.drain(..) {
        let bytes = text.padded[start as usize..].first_chunk().copied().unwrap_or_default();
        let hash = Hash::of(bytes, WIDTH);
        for cell in (0..COUNT).map(|number| hash.cell(number)) {
            cells[cell / 64] |= 1 << (cell % 64);
        }
    }
}

#[cfg(test)]
mod tests {
    use oklog_common::pattern::{Matcher, Need, Patterns};

    use super::*;
    use crate::columns::Encoder;
    use crate::samples;

    #[test]
    fn every_window_of_every_line_is_found_although_repeats_are_skipped() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut text, mut encoder) = (ClassifiedText::default(), Encoder::default());
        for _ in 0..40 {
            let sample = samples::text(&mut rng, 300);
            text.load(&sample);
            encoder.encode(&text).unwrap().unwrap();
            let cells = Cells::of_tokens(&text, Some(encoder.repeats())).words;
            for line in sample.split(|&byte| byte == b'\n').flat_map(str::from_utf8) {
                let mut patterns = Patterns::default();
                patterns.main = line.to_owned();
                let Need::All(needs) = Matcher::new(&patterns).unwrap().wide_need().clone() else {
                    panic!("a literal needs all of its windows")
                };
                for need in needs {
                    let Need::Window(window) = need else {
                        panic!("a literal has no alternatives")
                    };
                    let is_set = |cell: &usize| cells[cell / 64] >> (cell % 64) & 1 == 1;
                    assert!(cells_of(window).iter().all(is_set), "{window:x?} in {line:?}");
                }
            }
        }
    }
}

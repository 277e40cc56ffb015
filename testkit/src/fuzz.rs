//! A seeded mutation fuzzer that runs as an ordinary test, so that it reaches private parsers.
//!
//! The fuzz targets start from valid inputs, and renew checksums after each mutation. This fuzzer
//! is quick and has no feedback from coverage. `tests/fuzz/run` gives the same targets to
//! libFuzzer, which does.

use std::panic::{AssertUnwindSafe, catch_unwind};

use fastrand::Rng;

const ROUNDS: u64 = 2000;
const MAX_KEPT: usize = 256;
const MAX_INPUT_BYTES: usize = 16 << 10;
const AWKWARD: [&[u8]; 14] = [
    b"\0",
    b"\xff\xff\xff\xff",
    b"\xff\xff\xff\xff\x0f",
    b"\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01",
    b"\x80",
    b"\n",
    b" ",
    b"\\",
    b"\"",
    b"-",
    b"0",
    b"99999999999999999999",
    "\u{e9}".as_bytes(),
    "\u{1f600}".as_bytes(),
];

/// Calls `target` with mutations of `samples`, which must all be valid. `target` returns whether
/// its input was valid, and valid inputs are mutated further. The variable `SEED` chooses the run.
pub fn fuzz(samples: &[impl AsRef<[u8]>], mut target: impl FnMut(&[u8]) -> bool + 'static) {
    let samples: Vec<_> = samples.iter().map(|sample| sample.as_ref().to_vec()).collect();
    for sample in &samples {
        assert!(target(sample), "not valid: {}", sample.escape_ascii());
    }
    #[cfg(fuzzing)]
    if std::env::var_os("FUZZ_CORPUS").is_some() {
        return crate::guided::run(&samples, MAX_INPUT_BYTES, Box::new(target));
    }
    let seed = std::env::var("SEED").map_or(1, |seed| seed.parse().expect("a number"));
    let (mut rng, mut kept) = (Rng::with_seed(seed), samples.clone());
    for _ in 0..ROUNDS {
        let among = if rng.bool() { samples.len() } else { kept.len() };
        let mut input = kept[rng.usize(..among)].clone();
        for _ in 0..rng.u8(1..4) {
            mutate(&mut input, &kept[rng.usize(..kept.len())], &mut rng);
        }
        let outcome = catch_unwind(AssertUnwindSafe(|| target(&input)));
        if outcome.unwrap_or_else(|_| panic!("the input was b\"{}\"", input.escape_ascii())) {
            if kept.len() == MAX_KEPT {
                kept.swap_remove(rng.usize(samples.len()..MAX_KEPT));
            }
            kept.push(input);
        }
    }
}

fn mutate(input: &mut Vec<u8>, other: &[u8], rng: &mut Rng) {
    let at = rng.usize(..=input.len());
    let (awkward, stretch) =
        (AWKWARD[rng.usize(..AWKWARD.len())], at..input.len().min(at + rng.usize(..12)));
    match (rng.u8(..9), input.get_mut(at)) {
        (0, Some(byte)) => *byte ^= 1 << rng.u8(..8),
        (1, Some(byte)) => *byte = rng.u8(..),
        (2, Some(byte)) => *byte = byte.wrapping_add_signed(rng.i8(-2..=2)),
        (3, _) => drop(input.drain(stretch)),
        (4, _) => input.iter_mut().skip(at).zip(awkward).for_each(|(byte, new)| *byte = *new),
        (5, _) => drop(input.splice(at..input.len().min(at + 1), awkward.to_vec())),
        (6, _) => drop(input.splice(
            at..at,
            other.iter().skip(rng.usize(..=other.len())).take(rng.usize(..40)).copied(),
        )),
        (7, _) => input.truncate(at),
        _ => drop(input.splice(at..at, awkward.to_vec())),
    }
    input.truncate(MAX_INPUT_BYTES);
}
